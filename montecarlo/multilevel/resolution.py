"""How short the coarsest steps must be, measured on a few coupled paths.

Differences between levels show the bias only once the chain follows the process roughly. Before that,
Euler's steps may spiral outwards, or carry every path past a narrow feature of the payoff on each level
alike. Both show in the states themselves, so the clouds of a fine and a coarse chain are compared.
"""

import numpy as np

from levysde import CaseError
from levysde.model.problem import Query
from levysde.support.arrays import Array
from montecarlo.chain.level import Level, Observation
from montecarlo.engines.base import Engine

MOST_STEPS = 1 << 16  # to a horizon, on the coarsest level: beyond that no budget buys a useful band
PATHS = 2048  # of a pilot: its quantiles are then good to a twentieth of the cloud's width

_MOST_POINTS = 8  # that are looked at, spread evenly over the case's
_STABLE = 0.25  # of the range of the paths: the most by which halving the step may move the cloud
_CROWDED = 10  # times the width of 2% of the cloud, which is half a standard deviation of a normal one
HIDDEN = 0.125  # of the band: what the payoff may do between the cloud and where it belongs
_ALONG = np.linspace(
    -1, 2, 25
)  # in shifts from the fine cloud. The process is near 1, the coarse chain at -1
_MOST_FAULTS = 4  # doublings after which a path that overflows is taken to be the process's own


def _hidden(query: Query, fine: Array, coarse: Array) -> float:
    """The mean distance of the payoff from a parabola, along the shift of paths that move as one."""
    total, paths = 0.0, fine.shape[1]
    residual = np.eye(len(_ALONG)) - np.vander(_ALONG, 3) @ np.linalg.pinv(np.vander(_ALONG, 3))
    for axis in range(len(fine)):
        y, ranks, share = fine[:, np.argsort(fine[axis])], np.arange(paths), max(paths // 100, 1)
        shift = y[axis] - np.sort(coarse[axis])
        width = y[axis, np.minimum(ranks + share, paths - 1)] - y[axis, np.maximum(ranks - share, 0)]
        crowded = np.abs(shift) > _CROWDED * width
        # Each path starts a little further on, so that together they leave no gap for a narrow feature.
        along = _ALONG + (ranks[crowded, None] * 0.618 % 1) * (_ALONG[1] - _ALONG[0])
        segments = np.repeat(y[:, crowded, None], len(_ALONG), axis=2)
        segments[axis] += shift[crowded, None] * along
        values = np.nan_to_num(query.snapshots[0].claim.value(segments, finite=False), posinf=0, neginf=0)
        total += np.abs(values @ residual).max(1, initial=0).sum() / paths
    return total


def _resolves(engine: Engine, level: Level, target: float, paths: int) -> bool:
    """Whether the coarse chain of that coupled level is close enough to its fine one."""
    query, states = engine.query, engine.query.states
    (fine, coarse), weight = engine.ends(level, paths), slice(states, states + 1)
    early = Level(Observation(4, (2,)), max(1 << (level.steps // 4).bit_length() >> 1, 1), False)
    (ranging,) = engine.ends(early, paths)  # at a time that is anywhere up to the horizon
    for point in np.unique(np.linspace(0, len(query.points) - 1, _MOST_POINTS).astype(int)):
        alive = (fine[weight, point] != 0).all(0) & (coarse[weight, point] != 0).all(0)
        if alive.sum() < paths / 16:
            continue
        one, other = fine[:states, point, alive], coarse[:states, point, alive]
        visited = np.quantile(np.hstack([ranging[:states, point], one]), [0.05, 0.95], axis=1)
        size = np.ptp([*visited, query.starts[:, point]], axis=0) + 1e-9 * np.abs(visited).max(0)
        shift = np.abs(
            np.quantile(one, [0.1, 0.5, 0.9], axis=1) - np.quantile(other, [0.1, 0.5, 0.9], axis=1)
        )
        if (shift > _STABLE * size).any() or _hidden(query, one, other) * alive.mean() > HIDDEN * target:
            return False
    return True


def coarsest_refinement(
    engine: Engine, observation: Observation, target: float, budget: float
) -> tuple[int, bool, float]:
    """The refinement of level 0, whether it resolves the motion, and the work spent on finding it.

    A try costs its coupled level and, for the paths' range, half as much again. It takes at most half of
    the budget that is left, and with under an eighth of `PATHS` its quantiles would say nothing.
    """
    refinement = engine.scheme.base_refinement(observation.arrivals, fixed=observation.fixed)
    spent, faults = 0.0, 0
    while True:
        level = Level(observation, 2 * refinement, True)
        cost = 1.5 * engine.cost(level)
        paths = int(min(PATHS, (budget - spent) / cost / 2))
        if paths < PATHS / 8:
            return refinement, False, spent
        spent += paths * cost
        try:
            if _resolves(engine, level, target, paths):
                return refinement, True, spent
        except CaseError:
            if (faults := faults + 1) > _MOST_FAULTS:
                raise
        if level.steps > MOST_STEPS:
            return refinement, False, spent
        refinement *= 2
