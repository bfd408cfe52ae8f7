"""Where the mesh needs a vertex: at kinks and jumps of any function, zeros of the noise, and walls."""

import numpy as np

from levysde.formula.expression import Function, PythonFunction
from levysde.formula.kinks import line, rough_places, zeros_along
from levysde.support.arrays import Array
from rothe.fem.setting import USUAL, Setting

_SAMPLES = 16  # between two knots, so that zeros well within a cell of each other are told apart
_OFFSET = 0.0137  # of the state's scale: any small number that is not round keeps a line off y = 0 or y1 = y2
_FAINT = 1e-3  # of the accuracy: a break whose chance times payoff is less is not worth a vertex
_SAME = 1e-9  # of their size: breaks that are closer are one, found twice


def _kinks(function: Function, anchor: Array, axis: int, x: Array) -> Array:
    return rough_places(lambda t: function(*line(anchor, axis, t)), x, anchor[axis])


def _on_line(setting: Setting, anchor: Array, axis: int, x: Array) -> Array:
    problems = [one.problem for one in setting.query.snapshots]
    kinks = [part for one in problems for f in one.claim.functions for part in f.switches()]
    zeros = zeros_along(
        [*kinks, *(f for one in problems for f in one.dynamics.degeneracies(axis))], anchor, axis, x
    )
    opaque = dict.fromkeys(f for one in problems for f in one.functions if isinstance(f, PythonFunction))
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
