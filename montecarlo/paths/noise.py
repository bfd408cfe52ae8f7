"""Paths of the drivers: at given times, or at arrivals whose times stay unknown."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from levysde import SDE, Driver
from levysde.support.arrays import Array
from montecarlo.paths.extremum import ExtremumSDE
from montecarlo.samplers.processes import exactly_timed
from montecarlo.samplers.resolvents import resolvent

# Takes times with axes (node, path), which start at 0 and never fall, and returns X at those times,
# with axes (driver, node, path). For an `ExtremumSDE` its two rows are X and the running extremum.
Noise: TypeAlias = Callable[[Array, np.random.Generator], Array]

# Takes durations of any shape and returns an independent increment over each.
Increments: TypeAlias = Callable[[Array, np.random.Generator], Array]


def summed(increments: Array) -> Array:
    """The path from 0 with these increments, which have axes (..., step, path)."""
    *rows, steps, paths = increments.shape
    path = np.zeros((*rows, steps + 1, paths))
    np.cumsum(increments, -2, out=path[..., 1:, :])
    return path


def independent(drivers: Sequence[Increments]) -> Noise:
    """The noise of independent drivers on one clock."""

    def noise(times: Array, rng: np.random.Generator) -> Array:
        durations = np.diff(times, axis=0)
        return summed(
            np.array([draw(durations, rng) for draw in drivers]).reshape(len(drivers), *durations.shape)
        )

    return noise


def exact_increments(driver: Driver) -> Increments | None:
    """A way to draw the driver over given durations without error, if there is one."""
    process = exactly_timed(driver)
    return None if process is None else process.at


def at_arrivals(sde: SDE | ExtremumSDE, steps: int, paths: int, rng: np.random.Generator) -> Array:
    """What a `Noise` returns, at the arrivals t_0, ..., t_n of a separate clock for each driver."""
    rate, extremes = steps / sde.horizon, isinstance(sde, ExtremumSDE)
    samplers = [resolvent(driver, rate, extremes=extremes, horizon=sde.horizon) for driver in sde.drivers]
    draws = np.array([sampler.draw(steps * paths, rng).reshape(-1, steps, paths) for sampler in samplers])
    x = summed(draws[:, 0])
    if not isinstance(sde, ExtremumSDE):
        return x
    row, record = (1, np.maximum) if sde.reads == "supremum" else (2, np.minimum)
    reached = np.vstack([np.zeros(paths), x[0, :-1] + draws[0, row]])
    return np.array([x[0], record(record.accumulate(reached), x[0])])
