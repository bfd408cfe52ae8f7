"""The chain's step along a given path of the drivers, for all the schemes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from levysde import SDE, CaseError
from levysde.formula.expression import describe_state, state_names
from levysde.support.arrays import Array, Indices
from montecarlo.chain.step import EulerStep, Program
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
    return values.reshape(*values.shape[:-2], -1).take(nodes * paths + np.arange(paths), -1)


@lru_cache(maxsize=32)
def _program(sde: SDE | ExtremumSDE) -> Program:
    registers = ["y", "m"] if isinstance(sde, ExtremumSDE) else state_names(sde.states)
    return EulerStep(sde.dynamics.terms, registers).program()


def step(sde: SDE | ExtremumSDE, y: Array, start: Inputs, end: Inputs) -> Array:
    """y + a(y)(X_end - X_start) + drift(y)(end - start), for y with axes (state, ...)."""
    drivers = len(sde.drivers)
    registers = np.concatenate([y, start.x[drivers:]])  # any further row of the inputs is the extremum
    increments = [*(end.x[:drivers, None] - start.x[:drivers, None]), (end.times - start.times)[None]]
    moved = _program(sde).run("advance", registers, increments)
    if not np.isfinite(moved).all():
        for function in sde.dynamics.functions:
            function.finite(*registers)
        place = y[:, ~np.isfinite(moved).all(0)][:, 0]
        raise CaseError(
            f"a path overflows in the step from {describe_state(place)}. Cap the fast-growing term of the "
            "coefficient or the drift with min(...), or use more steps."
        )
    return moved


def chain(sde: SDE | ExtremumSDE, start: Array, inputs: Inputs) -> Array:
    """The scheme at every node, with axes (state, node, path)."""
    values = np.empty((len(start), *inputs.times.shape))
    values[:, 0] = start[:, None]
    for k in range(1, values.shape[1]):
        values[:, k] = step(sde, values[:, k - 1], inputs.node(k - 1), inputs.node(k))
    return values
