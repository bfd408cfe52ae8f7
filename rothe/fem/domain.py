"""Where to cut the state space. The choice is a guess, whose error is measured afterwards."""

import numpy as np

from levysde.formula.kinks import line
from levysde.support.arrays import Array
from rothe.fem.setting import Setting
from rothe.fem.space import grid_points
from rothe.fem.visits import visits

_DECADES = np.arange(2, 30.1, 0.5)  # of the chance to leave a box; the far ones serve a payoff that grows
_SHARE = 0.1  # of the accuracy, for all ends together, so that the cut seldom needs a second try
_SNAP = 0.3  # of the usual box: a wall so near is worth its cells, as nothing is cut off there
_WIDENING = 0.25  # of the box, at each end: enough to show whether the error falls, for few cells
_POLE_GAP = 0.1  # of the distance to a pole of the payoff, that one widening leaves: a decade at a time
_ON_POLE = 1e-9  # of its place: a cut that is nearer to it leaves the payoff too few digits
_AT_REST = 1e-6  # of the state's scale: nothing moves along an axis whose box is narrower


def _has_payoff(setting: Setting, axis: int, wall: float | Array) -> bool:
    query = setting.query
    return bool(np.isfinite(query.claim.payoff(*line(query.starts[:, 0], axis, np.array([wall])))).all())


def choose_box(setting: Setting, tail_safety: float = 1.0) -> Array:
    """The box, with axes (state, low or high), beyond which chance times payoff is negligible.

    Each end is the nearest one from which on chance·(scale + |f|) is within its share of the accuracy, over
    `tail_safety`, for the chance that paths pass it. f is sampled on a grid between that end and the next.
    """
    query, reach = setting.query, visits(setting.query)
    boxes = reach.box(10**-_DECADES)
    box = np.empty_like(boxes[0])
    for axis, side in np.ndindex(box.shape):
        ends = boxes[:, axis, side]
        along = [np.tile(np.linspace(low, high, 9), (len(ends), 1)) for low, high in boxes[0]]
        along[axis] = np.linspace(ends, np.append(ends[1:], ends[-1]), 8, axis=1)
        sizes = setting.claim_size(grid_points(along)).max(1)
        matters = (setting.scale + sizes) * 10**-_DECADES > _SHARE / box.size * setting.accuracy / tail_safety
        box[axis, side] = ends[min(int(np.flatnonzero(matters).max(initial=0)) + 1, len(ends) - 1)]
        wall = reach.invariant_bounds[axis, side]
        near = abs(wall - box[axis, side]) < _SNAP * np.ptp(boxes[0, axis])
        if near and _has_payoff(setting, axis, wall):
            box[axis, side] = wall
        elif np.isclose(box[axis, side], wall, rtol=_ON_POLE, atol=0):
            tried = np.append(ends[~np.isclose(ends, wall, rtol=_ON_POLE, atol=0)], query.starts[axis])
            box[axis, side] = wall + _POLE_GAP * min(tried - wall, key=abs)
    for ends, scale, (_, upper) in zip(box, reach.scale, query.claim.region, strict=True):
        if np.ptp(ends) < _AT_REST * scale:
            upward = ends[1] < upper
            ends[int(upward)] += scale if upward else -scale
    return query.claim.clip(box)


def widened(setting: Setting, box: Array, tail_safety: float, *, past_walls: bool) -> Array:
    """A larger box, for one that has let too much out. It ends at the walls that paths should not
    pass, unless it may go `past_walls`, and short of one on which the payoff is undefined."""
    wanted = choose_box(setting, tail_safety)
    wider = box + _WIDENING * np.ptp(box, axis=1, keepdims=True) * [-1, 1]
    low, high = np.minimum(wider[:, 0], wanted[:, 0]), np.maximum(wider[:, 1], wanted[:, 1])
    furthest = setting.reach.invariant_bounds.copy()
    for (axis, side), wall in np.ndenumerate(setting.reach.invariant_bounds):
        if np.isfinite(wall) and not _has_payoff(setting, axis, wall):
            furthest[axis, side] += _POLE_GAP * (box[axis, side] - wall)
        elif past_walls:
            furthest[axis, side] = (-np.inf, np.inf)[side]
    low = np.maximum(low, np.minimum(furthest[:, 0], box[:, 0]))
    high = np.minimum(high, np.maximum(furthest[:, 1], box[:, 1]))
    return setting.query.claim.clip(np.column_stack([low, high]))
