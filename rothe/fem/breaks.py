"""Where the mesh needs a vertex: at kinks and jumps of any function, zeros of the noise, and walls."""

import numpy as np

from levysde.formula.expression import Function, PythonFunction
from levysde.formula.kinks import line, zeros_along
from levysde.support.arrays import Array
from rothe.fem.setting import USUAL, Setting

_ZOOMS = 26  # each narrows the interval fourfold, and 4^-26 is rounding
_SMOOTH_ZOOMS = 8  # by then a smooth function's fourth differences are lost in rounding
_MOST = 64  # kinks of one function, nearest first; each costs a cell
_SAMPLES = 16  # between two knots, so that zeros well within a cell of each other are told apart
_OFFSET = 0.0137  # of the state's scale: any small number that is not round keeps a line off y = 0 or y1 = y2
_FAINT = 1e-3  # of the accuracy: a break whose chance times payoff is less is not worth a vertex
_SAME = 1e-9  # of their size: breaks that are closer are one, found twice


def _kinks(function: Function, anchor: Array, axis: int, x: Array) -> Array:
    """The kinks and jumps of a function with no formula, by zooming in on its largest fourth differences.

    Over a spacing h they fall like h⁴ where the function is smooth, like h at a kink, and not at a jump.
    So what stays above rounding (1e-13 of the values) for more than `_SMOOTH_ZOOMS` is rough. The places
    are rounded to eleven digits and to 1e-8 of the spacing of x, so that a round number is met exactly.
    """
    low, high = x[:-4:2], x[4::2]
    found, noise = [], None
    for zoom in range(_ZOOMS):
        places = np.linspace(low, high, 17, axis=1)
        values = np.nan_to_num(function(*line(anchor, axis, places.ravel())), posinf=0, neginf=0)
        values = values.reshape(places.shape).clip(-1e300, 1e300)
        if noise is None:
            slopes = np.ptp(values, axis=1) / (high - low)
            noise = 1e-13 * (np.abs(values).max(1) + slopes * np.abs(places).max(1))
        differences = np.abs(np.diff(values, 4))
        rough = (differences.max(1) > noise) & (zoom < _ZOOMS - 1)
        if zoom > _SMOOTH_ZOOMS:
            found.append(((low + high) / 2)[~rough])
        worst = differences[rough].argmax(1)
        low, high, noise = places[rough, worst], places[rough, worst + 4], noise[rough]
        if not rough.any():
            break
    unit = 10.0 ** np.floor(np.log10(1e-8 * np.diff(x).min()))
    kinks = np.unique([float(f"{round(k / unit) * unit:.11g}") for k in np.concatenate([[], *found])])
    return kinks[np.argsort(np.abs(kinks - anchor[axis]))[:_MOST]]


def _on_line(setting: Setting, anchor: Array, axis: int, x: Array) -> Array:
    query = setting.query
    zeros = zeros_along([*query.claim.payoff.switches(), *query.dynamics.degeneracies(axis)], anchor, axis, x)
    opaque = [f for f in query.problem.functions if isinstance(f, PythonFunction)]
    return np.unique(np.concatenate([zeros, *(_kinks(f, anchor, axis, x) for f in opaque)]))


def find_breaks(setting: Setting, box: Array, axis: int, knots: Array) -> Array:
    """The breaks along one axis, searched for between the knots.

    With two states a vertex helps only if the break follows a mesh line, so it must lie at the same place
    on two of the parallel lines that are searched.
    """
    query, reach = setting.query, setting.reach
    x = np.unique(np.interp(np.arange(0, len(knots) - 0.99, 1 / _SAMPLES), np.arange(len(knots)), knots))
    eighths = np.linspace(reach.box(USUAL)[:, 0], reach.box(USUAL)[:, 1], 9) + _OFFSET * reach.scale
    anchors = [eighths[k] for k in setting.tuning.break_lines] or [query.starts[:, 0]]
    lines = [_on_line(setting, anchor, axis, x) for anchor in anchors]
    found, times = np.unique(np.concatenate(lines), return_counts=True)
    found = found[times >= min(2, len(lines))]
    sizes = setting.scale + np.abs(query.claim.payoff(*line(query.starts[:, 0], axis, found)))
    found = found[sizes * reach.probability(axis, found) > _FAINT * setting.accuracy]
    walls = box[axis][np.isin(box[axis], [*reach.invariant_bounds[axis], *query.claim.region[axis]])]
    close = _SAME * np.maximum(np.abs(found), min(reach.scale[axis], np.ptp(box[axis])))
    apart = (np.diff(found, prepend=box[axis, 0]) > close) & (box[axis, 1] - found > close)
    return np.union1d(found[apart], walls)
