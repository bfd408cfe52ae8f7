"""The Euler step along a given path of the drivers, which all the schemes share."""

from dataclasses import dataclass

import numpy as np

from levysde import SDE, CaseError
from levysde.arrays import Array, Indices
from levysde.expression import describe_state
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


def step(sde: SDE | ExtremumSDE, y: Array, start: Inputs, end: Inputs) -> Array:
    """y + a(y)(X_end - X_start) + drift(y)(end - start), for y with axes (state, ...)."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(sde, ExtremumSDE):
            moved = y + sde.coefficient.finite(y[0], start.x[1]) * (end.x[0] - start.x[0])
            drift = sde.drift.finite(y[0], start.x[1]) if sde.drift else None
        else:
            moved = y + (sde.coefficient_at(y) * (end.x - start.x)).sum(1)
            drift = sde.drift_at(y) if sde.drift else None
        if drift is not None:
            moved += drift * (end.times - start.times)
    if not np.isfinite(moved).all():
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
