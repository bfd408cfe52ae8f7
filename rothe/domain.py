"""Where to cut the state space. The choice is a guess, whose error is measured afterwards."""

import numpy as np

from levysde.arrays import Array
from levysde.features import line
from rothe.problem import Problem
from rothe.space import grid_points

_DECADES = np.arange(2, 30.1, 0.5)
_SHARE = 0.05  # of the accuracy, for each end


def choose_box(problem: Problem, caution: float = 1.0) -> Array:
    """The box, with axes (state, low or high), beyond which chance times payoff is negligible."""
    case, reach = problem.case, problem.reach
    boxes = np.array([reach.box(10**-decade) for decade in _DECADES])
    box = np.empty_like(boxes[0])
    for axis, side in np.ndindex(box.shape):
        ends = boxes[:, axis, side]
        along = [np.tile(np.linspace(low, high, 9), (len(ends), 1)) for low, high in boxes[0]]
        along[axis] = np.linspace(ends, np.append(ends[1:], ends[-1]), 8, axis=1)
        sizes = np.nan_to_num(np.abs(case.killed_payoff(grid_points(along), finite=False)), posinf=0).max(1)
        matters = (problem.scale + sizes) * 10**-_DECADES > _SHARE * problem.accuracy / caution
        box[axis, side] = ends[min(int(np.flatnonzero(matters).max(initial=0)) + 1, len(ends) - 1)]
        wall = reach.walls[axis, side]
        near = abs(wall - box[axis, side]) < 0.3 * np.ptp(boxes[0, axis])
        if near and np.isfinite(case.payoff(*line(case.starts[:, 0], axis, np.array([wall])))).all():
            box[axis, side] = wall
    for ends, scale in zip(box, reach.scale, strict=True):
        if np.ptp(ends) < 1e-6 * scale:  # nothing moves along this axis
            upward = ends[1] < case.interval[1]
            ends[int(upward)] += scale if upward else -scale
    return box.clip(*case.interval)


def widened(problem: Problem, box: Array, caution: float, *, past_walls: bool) -> Array:
    """A larger box, for one that has let too much out."""
    wanted = choose_box(problem, caution)
    wider = box + 0.25 * np.ptp(box, axis=1, keepdims=True) * [-1, 1]
    low, high = np.minimum(wider[:, 0], wanted[:, 0]), np.maximum(wider[:, 1], wanted[:, 1])
    if not past_walls:
        walls = problem.reach.walls
        low = np.maximum(low, np.minimum(walls[:, 0], box[:, 0]))
        high = np.minimum(high, np.maximum(walls[:, 1], box[:, 1]))
    return np.column_stack([low, high]).clip(*problem.case.interval)
