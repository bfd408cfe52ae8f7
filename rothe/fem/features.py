"""Narrow smooth features of a problem's functions, which could hide between a cell's quadrature points.

Both degrees would then miss the feature alike, and their difference would not show it. So each function is
sampled densely in every cell. Its distance from the polynomials falls fast with their degree if it is smooth,
and still by a factor of 2.8 for each doubling at a kink or a root. A narrow feature is a remainder that is
concentrated and hardly falls. Its cell is halved until the quadrature integrates the feature. To see it is
not enough: the two degrees' errors would then be erratic, and could agree by chance.
"""

from functools import cache

import numpy as np

from levysde.formula.expression import Function
from levysde.support.arrays import Array, Mask
from rothe.fem.breaks import search_lines
from rothe.fem.setting import Setting
from rothe.fem.visits import visits

_SAMPLES = 512  # in a cell; they notice a peak of 1/2000 of its width
_DEGREES = 8, 16  # each against its double; the second shows a feature beside a larger smooth remainder
_STALLED = 0.5  # of the remainder: more is left when the degree doubles
_CONCENTRATED = 2.5  # its largest value over its root mean square; a fast wave has 1.4
_FAINT = 1e-2  # of the relative accuracy: a feature's area, over the typical move times the function's size
_NOISE = 1e-9  # of the function in the cell: a formula's rounding may leave so much
_POLE = 1e6  # times the samples: a value at a vertex that marks a pole, which has its own layers
_ALIGNED = 2  # samples, by which a feature that follows the mesh may seem to move from line to line
_HALVINGS, _MOST_CELLS = 16, 1000  # far below the first samples' spacing; past every limit on the unknowns


@cache
def _polynomials() -> tuple[Array, Array]:
    """The samples in [0, 1], and polynomials of rising degree that are orthonormal on them, in columns."""
    t = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    return t, np.linalg.qr(np.polynomial.legendre.legvander(2 * t - 1, 2 * _DEGREES[-1]))[0]


def _functions(setting: Setting, axis: int) -> list[Function]:
    """Those that read the axis, at the extreme times. A move is taken at its marks' upper quartiles."""
    found = []
    for one in setting.query.snapshots:
        found += one.problem.functions
        for event in one.dynamics.events:
            marks = {name: law.below(np.array([0.75])).item() for name, law in event.marks}
            found += [entry.given(**marks) for entry in event.move]
    return [function for function in dict.fromkeys(found) if function.reads(axis)]


def _sampled(function: Function, anchors: Array, axis: int, low: Array, high: Array) -> Array:
    """The values with axes (line, cell, sample). They are 0 in a cell with a pole, or that has no values."""
    x = low[:, None] + (high - low)[:, None] * np.append(_polynomials()[0], [0, 1])
    values = function(*(x if k == axis else y[:, None, None] for k, y in enumerate(anchors.T)))
    values = values.reshape(-1, *x.shape)
    inner, ends = np.abs(values[..., :-2]).max(-1), np.abs(values[..., -2:]).max(-1)
    return np.where(((inner < 1e150) & ~(ends > _POLE * inner))[..., None], values[..., :-2], 0)


def _remainder(values: Array, degree: int) -> Array:
    basis = _polynomials()[1][:, : degree + 1]
    return np.abs(values - values @ basis @ basis.T)


def _escapes_quadrature(values: Array, least: Array) -> Mask:
    """In which cells the part beyond a Gauss rule's degree is on average above the `least`, on two lines."""
    escapes = _remainder(values, _DEGREES[-1]).mean(-1) > least
    return np.asarray(escapes.sum(0) >= min(2, len(values)))


def _hides_feature(values: Array, least: Array) -> Mask:
    """In which cells a remainder is narrow, on average above the `least`, and at one place on two lines.

    A slanted feature crosses many quadrature points, and no vertex would help with it.
    """
    places = np.full(values.shape[:2], np.nan)

    def beyond(degree: int) -> tuple[Array, Array]:
        remainder = _remainder(values, degree)
        return remainder, np.sqrt(np.vecdot(remainder, remainder) / _SAMPLES)

    for degree in _DEGREES:
        remainder, norm = beyond(degree)
        if not (matters := remainder.mean(-1) > least).any():
            break
        narrow = (beyond(2 * degree)[1] > _STALLED * norm) & (remainder.max(-1) > _CONCENTRATED * norm)
        places = np.where(narrow & matters, remainder.argmax(-1), places)
    alike = (np.abs(places[:, None] - places) <= _ALIGNED).sum(0)
    return np.asarray(alike.max(0) >= min(2, len(values)))


def with_features(setting: Setting, axis: int, edges: Array) -> Array:
    """The vertices along an axis, with the cells halved in which a narrow feature may matter."""
    query, paths = setting.query, visits(setting.query)
    for function in _functions(setting, axis):
        alone = not any(function.reads(k) for k in range(query.states) if k != axis)
        anchors = search_lines(setting, axis)[: 1 if alone else None]
        low, high, size = edges[:-1], edges[1:], 0.0
        for halvings in range(_HALVINGS):
            values = _sampled(function, anchors, axis, low, high)
            chances = paths.probability(axis, query.starts[axis, 0].clip(low, high))
            size = max(size, float((np.abs(values).max(-1) * chances).max()))
            area = _FAINT * setting.accuracy / setting.scale * size * paths.scale[axis]
            least = np.maximum(area / (chances * (high - low)), _NOISE * np.abs(values).max(-1))
            split = (_escapes_quadrature if halvings else _hides_feature)(values, least)
            if not split.any() or len(edges) > _MOST_CELLS:
                break
            middle = (low + high)[split] / 2
            edges = np.union1d(edges, middle)
            low, high = np.append(low[split], middle), np.append(middle, high[split])
    return edges
