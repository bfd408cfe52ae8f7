"""The chain's step along a given path of the drivers, for all the schemes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from levysde import SDE, CaseError, Expression
from levysde.formula.expression import describe_state, state_names
from levysde.model.event import Event
from levysde.model.terms import Drift, Term
from levysde.support.arrays import Array, Indices
from montecarlo.chain.step import EulerStep, Program
from montecarlo.paths.events import event_moves
from montecarlo.paths.extremum import ExtremumSDE


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a step reads: `times` with axes (node, path), and what a `Noise` gave at them."""

    times: Array
    x: Array

    def take(self, nodes: Indices) -> "Inputs":
        return Inputs(take(self.times, nodes), take(self.x, nodes))

    def node(self, k: int) -> "Inputs":
        return Inputs(self.times[k], self.x[:, k])


def take(values: Array, nodes: Indices) -> Array:
    """The values at each path's own nodes: (..., node, path) indexed by (k, path)."""
    paths = nodes.shape[1]
    return values.reshape(*values.shape[:-2], values.shape[-2] * paths).take(
        nodes * paths + np.arange(paths), -1
    )


def _terms(sde: SDE | ExtremumSDE) -> tuple[list[Term], list[Event]]:
    """A noise for each driver and then the drift, even one of 0; and the events."""
    terms = sde.dynamics.unsplit or sde.dynamics.terms
    drift = sde.dynamics.drift or Drift((Expression("0"),) * sde.states)
    return [*terms[: len(sde.drivers)], drift], [term for term in terms if isinstance(term, Event)]


def needs_clock(sde: SDE | ExtremumSDE) -> bool:
    """Whether a step depends on its duration other than through the drivers."""
    return bool(sde.drift or _terms(sde)[1])


@lru_cache(maxsize=32)
def _program(sde: SDE | ExtremumSDE) -> Program:
    registers = ["y", "m"] if isinstance(sde, ExtremumSDE) else state_names(sde.states)
    return EulerStep(_terms(sde)[0], registers).program()


def _step(sde: SDE | ExtremumSDE, y: Array, t: Array, start: Inputs, end: Inputs) -> Array:
    """y + a(t, y)(X_end - X_start) + drift(t, y)(end - start), for y with axes (state, ...)."""
    drivers = len(sde.drivers)
    registers = np.concatenate([y, start.x[drivers:]])  # any further row of the inputs is the extremum
    increments = [*(end.x[:drivers, None] - start.x[:drivers, None]), (end.times - start.times)[None]]
    moved = _program(sde).run("advance", registers, increments, time=t)
    if not np.isfinite(moved).all():
        for term in _terms(sde)[0]:
            for function in term.functions:
                function.finite(*registers, t=t)
        place = y[:, ~np.isfinite(moved).all(0)][:, 0]
        raise CaseError(
            f"a path overflows in the step from {describe_state(place)}. Cap the fast-growing term of the "
            "coefficient or the drift with min(...), or use more steps."
        )
    return moved


def chain(
    sde: SDE | ExtremumSDE,
    start: Array,
    nodes: Inputs,
    calendar: Array,
    between: Inputs,
    before: Indices,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The scheme at the nodes, and at the times `between`, each of which follows the node `before` it.

    The step from each node reads its functions at that node's `calendar` time. The results have the axes
    (state, node or time, path).
    """
    values, events = np.empty((len(start), *nodes.times.shape)), _terms(sde)[1]
    values[:, 0], jumped, last = start[:, None], np.zeros((len(start), *before.shape)), len(nodes.times) - 1
    for k in range(last + 1):
        y, here, there = values[:, k], nodes.node(k), nodes.node(min(k + 1, last))
        moves = np.zeros((len(y), 1, 1))
        if events:
            waits = np.vstack([np.where(before == k, between.times, here.times), there.times]) - here.times
            moves = event_moves(events, y, calendar[k], waits, rng)
            jumped += moves[:, :-1]
        if k < last:
            values[:, k + 1] = _step(sde, y, calendar[k], here, there) + moves[:, -1]
    return values, jumped + _step(
        sde, take(values, before), take(calendar, before), nodes.take(before), between
    )
