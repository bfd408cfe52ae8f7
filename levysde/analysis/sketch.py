"""A few rough paths, for what rays along the axes cannot follow: states that turn into one another."""

import math
from functools import lru_cache

import numpy as np

from levysde.model.dynamics import Dynamics
from levysde.model.problem import Problem, Query
from levysde.model.terms import Noise
from levysde.support.arrays import Array

_FEW_STEPS = 24  # they miss the extremes of a Brownian path by an eighth of its spread
_GENTLE = 0.25  # of a coefficient, in a step: a multiplicative noise then seldom changes a state's sign
_SKETCH_STEPS = (200, 4000)  # otherwise, the fewest and the most; the most take a third of a second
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


def sketch(query: Query) -> Array:
    """States on a few rough paths, whose noise is Gaussian of the drivers' size. Axes (state, time, path)."""
    return _sketch(query.problem, query.points, _turning(query))


@lru_cache(maxsize=16)
def _sketch(problem: Problem, points: tuple[tuple[float, ...], ...], turning: float) -> Array:
    """A few steps do where the coefficients change gently along the paths that they give."""
    dynamics = problem.dynamics
    starts = np.array(points).T[:, np.linspace(0, len(points) - 1, SKETCH_PATHS).round().astype(int)]
    with np.errstate(all="ignore"):
        if not problem.timed and not dynamics.events:
            paths = _paths(problem, starts, _FEW_STEPS)
            if dynamics.is_constant or _is_gentle(dynamics, paths):
                return paths
        return _paths(
            problem, starts, int(np.clip(turning * dynamics.horizon / _SKETCH_TURN, *_SKETCH_STEPS))
        )


def _paths(problem: Problem, starts: Array, steps: int) -> Array:
    horizon, random = problem.dynamics.horizon, np.random.default_rng(0)

    def move(y: Array, time: float) -> Array:
        terms = problem.frozen(time).dynamics.terms
        return np.sum([term.sketch_move(y, horizon, steps, random) for term in terms], axis=0)

    if problem.dynamics.is_constant:  # no step then waits for the one before
        moves = move(np.tile(starts, steps), 0.0).reshape(len(starts), steps, -1)
        return np.concatenate([starts[:, None], moves], axis=1).cumsum(1)
    states = [starts]
    for time in (np.arange(steps) + 0.5) * horizon / steps:
        moved = states[-1] + move(states[-1], time)
        states.append(np.where(np.isfinite(moved).all(0), moved, states[-1]))
    return np.stack(states, axis=1)


def _is_gentle(dynamics: Dynamics, paths: Array) -> bool:
    """Whether a step changes little of what the next one does: by the drift's slope on every path, and by
    the noise's on most. The states count in their own ranges."""
    y, steps = paths[:, 1::4].reshape(len(paths), -1), paths.shape[1] - 1
    ranges = np.ptp(paths, axis=(1, 2)).clip(1e-100)
    for term in dynamics.terms:
        slopes = np.abs(term.jacobian(y) * ranges / ranges[:, None]).max((1, 2))
        if isinstance(term, Noise):
            size = term.driver.spread(dynamics.horizon) / math.sqrt(steps)
            change = np.median(slopes) * (size + abs(term.driver.b) * dynamics.horizon / steps)
        else:
            change = slopes.max() * dynamics.horizon / steps
        if not change < _GENTLE:
            return False
    return True
