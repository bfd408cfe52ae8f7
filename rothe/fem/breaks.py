"""Where the mesh needs a vertex: at kinks and jumps of any function, zeros of the noise, and walls."""

import numpy as np

from levysde.formula.expression import Function, PythonFunction
from levysde.formula.kinks import line, zeros_along
from levysde.support.arrays import Array
from rothe.fem.setting import Setting

_ZOOMS = 26
_SMOOTH_ZOOMS = 8  # by then a smooth function's fourth differences are lost in rounding
_MOST = 64


def _kinks(function: Function, anchor: Array, axis: int, x: Array) -> Array:
    """The kinks and jumps of a function with no formula, by zooming in on its largest fourth differences."""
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
    """The breaks along one axis, searched for between the knots. Two states need them along a mesh line."""
    query, reach = setting.query, setting.reach
    x = np.unique(np.interp(np.arange(0, len(knots) - 0.99, 1 / 16), np.arange(len(knots)), knots))
    if query.states == 1:
        found = _on_line(setting, query.starts[:, 0], axis, x)
    else:
        low, high = reach.box(1e-2).T
        anchors = np.linspace(low, high, 9)[[1, 2, 4, 6, 7]] + 0.0137 * reach.scale
        lines = [_on_line(setting, anchor, axis, x) for anchor in anchors]
        found, times = np.unique(np.concatenate(lines), return_counts=True)
        found = found[times > 1]
    sizes = setting.scale + np.abs(query.claim.payoff(*line(query.starts[:, 0], axis, found)))
    found = found[sizes * reach.probability(axis, found) > 1e-3 * setting.accuracy]
    walls = box[axis][np.isin(box[axis], [*reach.invariant_bounds[axis], *query.claim.region[axis]])]
    close = 1e-9 * np.maximum(np.abs(found), min(reach.scale[axis], np.ptp(box[axis])))
    apart = (np.diff(found, prepend=box[axis, 0]) > close) & (box[axis, 1] - found > close)
    return np.union1d(found[apart], walls)
