"""Cuts intervals into pieces on which a landing place is smooth and stays between two levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levysde.support.arrays import Array, Indices, Mask
from rothe.fem.element import lobatto_rule
from rothe.fem.roots import crossings

_DEEPEST = 50  # halvings of an interval, which reach rounding
_MARGIN = np.array(
    [[1.1, -0.1], [-0.1, 1.1]]
)  # a place that turns may pass its samples by a tenth of their range
_ROUNDING = 1e-13  # of a landing place


class Intervals(NamedTuple):
    """Each belongs to one of several integrals, its `row`."""

    row: Indices
    low: Array
    high: Array

    def only(self, chosen: Mask) -> "Intervals":
        return Intervals(self.row[chosen], self.low[chosen], self.high[chosen])


def cut(
    intervals: Intervals,
    landing: Callable[[Indices, Array], Array],
    matters: Callable[[Intervals, Array], Array],
    levels: Array,
    scale: float,
) -> Intervals:
    """The pieces. `landing(rows, s)` gives the places for values s, whose last axis goes with the rows.

    An interval is halved while the place has a misfit that `matters(intervals, misfits)`. The misfit is its
    highest Legendre coefficients over its size and the scale, or 1 if it turns back near a level. Then each
    is cut where the place crosses a level.
    """
    (t, _, highest), found = lobatto_rule(), []
    for depth in range(_DEEPEST + 1):
        row, low, high = intervals
        x = landing(row, low + (high - low) * t[:, None])
        extremes, steps = np.array([x.min(0), x.max(0)]), np.diff(x, axis=0)
        size = np.abs(extremes).max(0)
        misfit = np.abs(highest @ x).max(0) / (scale + size)
        turns = np.flatnonzero(np.minimum(steps.max(0), -steps.min(0)) > _ROUNDING * size)
        misfit[turns[np.ptp(np.searchsorted(levels, _MARGIN @ extremes[:, turns]), axis=0) > 0]] = 1
        split = (misfit > _ROUNDING) & (depth < _DEEPEST)
        split[split] = matters(intervals.only(split), misfit[split])
        found.append([part[..., ~split] for part in (row, np.array([low, high]), x[[0, -1]])])
        if not split.any():
            break
        middle = (low + high)[split] / 2
        intervals = Intervals(
            np.tile(row[split], 2), np.append(low[split], middle), np.append(middle, high[split])
        )
    row, ends, values = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))

    owner, _, places = crossings(lambda k, s: landing(row[k], s[None])[0], ends, values, levels)
    counts = np.bincount(owner, minlength=len(row))
    low, high = (
        np.insert(places, counts.cumsum() - counts, ends[0]),
        np.insert(places, counts.cumsum(), ends[1]),
    )
    return Intervals(np.repeat(row, counts + 1), low, high).only(high > low)
