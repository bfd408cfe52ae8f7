"""The jump events within one step of a path."""

from collections.abc import Sequence

import numpy as np

from levysde import CaseError
from levysde.model.event import Event
from levysde.support.arrays import Array
from montecarlo.samplers.events import variate

_MOST_EVENTS = 100_000  # in one step of one path: some seconds of NumPy's overhead


def event_moves(events: Sequence[Event], y: Array, t: Array, waits: Array, rng: np.random.Generator) -> Array:
    """What the events add to the states y after each of the `waits`, with axes (state, wait, path).

    They come one by one, each from where the last one left the path, while the other terms and the calendar
    time t stand still (Gillespie's method).
    """
    added, y = np.zeros((len(y), *waits.shape)), y.copy()
    clock, going = np.zeros(y.shape[1]), np.arange(y.shape[1] if events else 0)
    for _ in range(_MOST_EVENTS):
        if not len(going):
            return added
        rates = np.cumsum([event.rate_at(y[:, going], t=t[going]) for event in events], axis=0)
        with np.errstate(divide="ignore"):
            clock[going] += rng.standard_exponential(len(going)) / rates[-1]
        kinds = (rng.random(len(going)) * rates[-1] >= rates).sum(0)
        in_time = clock[going] <= waits[:, going].max(0)
        going, kinds = going[in_time], kinds[in_time]
        for kind, event in enumerate(events):
            own = going[kinds == kind]
            marks = {name: variate(law).mark(variate(law).draw(len(own), rng)) for name, law in event.marks}
            move = np.array([entry.finite(*y[:, own], **marks, t=t[own]) for entry in event.move])
            y[:, own] += move
            added[..., own] += move[:, None] * (clock[own] <= waits[:, own])
    raise CaseError(
        f"a path has over {_MOST_EVENTS:,} jump events in one step. Use more steps, or cap the rate "
        "with min(...)."
    )
