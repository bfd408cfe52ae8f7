"""A few rough paths, for what rays along the axes cannot follow: states that turn into one another."""

import math
from functools import lru_cache

import numpy as np

from levysde.model.problem import Query
from levysde.support.arrays import Array

_SKETCH_STEPS = (200, 4000)  # the fewest and the most; the most take a third of a second
_SKETCH_TURN = 0.15  # radians in a step: the midpoint rule then gains 4e-4 in radius for each radian
SKETCH_PATHS = 64  # they give a spread to a tenth, and cost NumPy no more than one


def is_coupled(query: Query) -> bool:
    """Whether a drift may turn the states into one another, which rays along the axes cannot follow."""
    drift = query.dynamics.drift
    return query.states > 1 and drift is not None and any(f.constant is None for f in drift.column)


@lru_cache(maxsize=16)
def _turning(query: Query) -> float:
    """The radians in unit time at which the drift rotates the states about the first point."""
    if query.dynamics.drift is None or not is_coupled(query):
        return 0.0
    drifts = map(query.dynamics.drift.frozen, query.calendar.extremes)
    return float(
        np.abs(np.linalg.eigvals([drift.jacobian(query.starts[:, :1]) for drift in drifts]).imag).max()
    )


def rotates(query: Query) -> bool:
    """Whether the drift turns the states into one another by over a right angle within the horizon."""
    return _turning(query) * query.horizon > math.pi / 2


@lru_cache(maxsize=16)
def sketch(query: Query) -> Array:
    """States on a few rough paths, whose noise is Gaussian of the drivers' size. Axes (state, time, path)."""
    dynamics, random = query.dynamics, np.random.default_rng(0)
    steps = int(np.clip(_turning(query) * dynamics.horizon / _SKETCH_TURN, *_SKETCH_STEPS))
    states = [query.starts[:, np.linspace(0, len(query.points) - 1, SKETCH_PATHS).round().astype(int)]]
    with np.errstate(all="ignore"):
        for time in (np.arange(steps) + 0.5) * query.horizon / steps:
            y, terms = states[-1], query.frozen(time).dynamics.terms
            moved = y + sum(term.sketch_move(y, dynamics.horizon, steps, random) for term in terms)
            states.append(np.where(np.isfinite(moved).all(0), moved, y))
    return np.stack(states, axis=1)
