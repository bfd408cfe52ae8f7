"""Where to cut the state space. The choice is a guess, whose error is measured afterwards."""

import numpy as np

from levysde.formula.kinks import line
from levysde.support.arrays import Array
from rothe.fem.setting import Setting
from rothe.fem.space import grid_points

_DECADES = np.arange(2, 30.1, 0.5)
_SHARE = 0.05  # of the accuracy, for each end


def choose_box(setting: Setting, caution: float = 1.0) -> Array:
    """The box, with axes (state, low or high), beyond which chance times payoff is negligible."""
    query, reach = setting.query, setting.reach
    boxes = np.array([reach.box(10**-decade) for decade in _DECADES])
    box = np.empty_like(boxes[0])
    for axis, side in np.ndindex(box.shape):
        ends = boxes[:, axis, side]
        along = [np.tile(np.linspace(low, high, 9), (len(ends), 1)) for low, high in boxes[0]]
        along[axis] = np.linspace(ends, np.append(ends[1:], ends[-1]), 8, axis=1)
        sizes = np.nan_to_num(np.abs(query.claim.value(grid_points(along), finite=False)), posinf=0).max(1)
        matters = (setting.scale + sizes) * 10**-_DECADES > _SHARE * setting.accuracy / caution
        box[axis, side] = ends[min(int(np.flatnonzero(matters).max(initial=0)) + 1, len(ends) - 1)]
        wall = reach.invariant_bounds[axis, side]
        near = abs(wall - box[axis, side]) < 0.3 * np.ptp(boxes[0, axis])
        if near and np.isfinite(query.claim.payoff(*line(query.starts[:, 0], axis, np.array([wall])))).all():
            box[axis, side] = wall
    for ends, scale, (_, upper) in zip(box, reach.scale, query.claim.region, strict=True):
        if np.ptp(ends) < 1e-6 * scale:  # nothing moves along this axis
            upward = ends[1] < upper
            ends[int(upward)] += scale if upward else -scale
    return query.claim.clip(box)


def widened(setting: Setting, box: Array, caution: float, *, past_walls: bool) -> Array:
    """A larger box, for one that has let too much out."""
    wanted = choose_box(setting, caution)
    wider = box + 0.25 * np.ptp(box, axis=1, keepdims=True) * [-1, 1]
    low, high = np.minimum(wider[:, 0], wanted[:, 0]), np.maximum(wider[:, 1], wanted[:, 1])
    if not past_walls:
        walls = setting.reach.invariant_bounds
        low = np.maximum(low, np.minimum(walls[:, 0], box[:, 0]))
        high = np.minimum(high, np.maximum(walls[:, 1], box[:, 1]))
    return setting.query.claim.clip(np.column_stack([low, high]))
