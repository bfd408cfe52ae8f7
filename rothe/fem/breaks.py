"""Where the mesh needs a vertex: at kinks and jumps of any function, zeros of the noise, walls, and
the places from which an event leads to one of those."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np

from levysde.formula.expression import Function, PythonFunction
from levysde.formula.kinks import line, rough_places, zeros_along
from levysde.model.event import Event
from levysde.model.problem import Query
from levysde.support.arrays import Array, Mask
from rothe.fem.boundary import BoundaryClassification
from rothe.fem.element import lobatto_rule
from rothe.fem.lattice import nearest, rounded, sharp_marks
from rothe.fem.roots import crossings
from rothe.fem.setting import USUAL, Setting
from rothe.fem.space import Space

_SAMPLES = 16  # between two knots, so that zeros well within a cell of each other are told apart
_OFFSET = 0.0137  # of the state's scale: any small number that is not round keeps a line off y = 0 or y1 = y2
_WARPS = (1.0, 1.17)  # powers that space the lines along the first and the second other state: not round
_SHEAR = 0.0173  # of their grid, so that no two lines have a state in common: small, and not round
_FAINT = 1e-3  # of the accuracy: a break whose chance times payoff is less is not worth a vertex
_GENERATIONS = 5  # of echoes: a kink is then as smooth as the elements can tell
_FAINTEST_ECHO = 1e-3  # its chance; the refinement finds a fainter one if it matters
_OVERSHOOTS = 4.0 ** np.arange(-6, 9)  # beyond a barrier, in typical moves
_MISFIT = 1e-3  # of a polynomial of degree 7, which a Gauss rule squares
_HALVINGS = 16  # of an interval, at most
_LEVELS, _MOST_LEVELS = 32, 8192  # beyond a barrier, at quadrature order 0 and at any
_BESIDE = 1e-9  # of the state's scale and size: more than rounding leaves of a sum of moves
_STEP = 1e-4  # of a function's size: a change beside a state that no slope explains
_SAME = 1e-9  # of their size: breaks that are closer are one, found twice


def _along(function: Function, anchor: Array, axis: int, x: Array) -> Array:
    return function(*line(anchor, axis, x.ravel())).reshape(x.shape)


def rough_on_line(
    functions: Sequence[Function], zeros: Sequence[Function], anchor: Array, axis: int, x: Array
) -> Array:
    """Where any of the functions has a kink or a jump, or any of the `zeros` vanishes."""
    switches = [*(part for f in functions for part in f.switches()), *zeros]
    opaque = (
        rough_places(partial(_along, f, anchor, axis), x, anchor[axis])
        for f in dict.fromkeys(functions)
        if isinstance(f, PythonFunction)
    )
    return np.unique(np.concatenate([zeros_along(switches, anchor, axis, x), *opaque]))


def _echoes(setting: Setting, anchor: Array, axis: int, x: Array, breaks: Array) -> Array:
    """The likeliest places from which a sharp move of an event leads to a break, or to another such place.

    The solution is one derivative smoother at each generation if a drift carries it. Noise smooths it by
    two, so that only the first echoes of a barrier count.
    """
    query, y = setting.query, line(anchor, axis, x)
    events = dict.fromkeys(e for one in query.snapshots for e in one.dynamics.events if e.moves_along(axis))
    rough = events and BoundaryClassification(query.snapshots[0].dynamics, anchor[:, None]).rough[axis].all()
    moves = []
    for event in events:
        marks, chances = sharp_marks(event, setting.usual, ends=True)
        share = min(float(event.probe_rate(y).max()) * query.horizon, 1)
        moves += [(event, one, share * chance) for one, chance in zip(marks.T, chances, strict=True)]
    moves = sorted(moves, key=lambda move: -move[2])[: setting.tuning.echoes]
    barriers = [end for end in query.claim.region[axis] if np.isfinite(end)]
    seen = dict.fromkeys([*barriers, *([] if rough else breaks.tolist())], 1.0)
    sources = dict(seen)
    echoes: dict[float, float] = {}
    for generation in range(1, 2 if rough else _GENERATIONS + 1):
        levels = np.array(sorted(sources))
        found: dict[float, float] = {}
        for event, marks, chance in moves if sources else ():

            def landing(_: object, x: Array, event: Event = event, marks: Array = marks) -> Array:
                return np.nan_to_num(x + event.moves(line(anchor, axis, x), marks)[axis]).clip(-1e150, 1e150)

            ends = np.array([x[:-1], x[1:]])
            _, level, places = crossings(landing, ends, np.array([landing(0, end) for end in ends]), levels)
            for place, source in zip(rounded(places, setting.reach.scale[axis]), levels[level], strict=True):
                if place not in seen:
                    found[place] = found.get(place, 0) + sources[source] * chance / generation
        weights = {p: w * setting.reach.probability(axis, np.array(p)).item() for p, w in found.items()}
        sources = {p: found[p] for p in sorted(found, key=weights.__getitem__)[-setting.tuning.echoes :]}
        seen, echoes = seen | found, echoes | weights
    likeliest = sorted(echoes, key=echoes.__getitem__)[-setting.tuning.echoes :]
    return np.array([place for place in likeliest if echoes[place] > _FAINTEST_ECHO])


def _on_line(setting: Setting, anchor: Array, axis: int, x: Array) -> Array:
    problems = [one.problem for one in setting.query.snapshots]
    functions = [function for one in problems for function in one.functions]
    zeros = [function for one in problems for function in one.dynamics.degeneracies(axis)]
    breaks = rough_on_line(functions, zeros, anchor, axis, x)
    return np.union1d(breaks, _echoes(setting, anchor, axis, x, breaks))


def _resolving(rebate: Callable[[Array], Array], x: Array, most: int) -> Array:
    """Places that lead outward, with more in between until a polynomial follows the rebate between any two.

    Only the first `most` are kept.
    """
    t, _, highest = lobatto_rule()
    for _ in range(_HALVINGS):
        values = np.nan_to_num(rebate(x[:-1] + np.diff(x) * t[:, None])).clip(-1e300, 1e300)
        rough = np.flatnonzero(np.abs(highest @ values).max(0) > _MISFIT * np.abs(values).max(0))
        if not len(rough):
            break
        x = np.insert(x, rough + 1, (x[rough] + x[rough + 1]) / 2)[:most]
    return x


def landing_levels(setting: Setting, space: Space, axis: int, order: int) -> Array:
    """Where to cut the jumps along an axis: at the vertices, and beyond a barrier as the rebate asks.

    That is at its kinks, at distances that grow geometrically, so that no scale of it is missed, and as often
    as it oscillates. Each quadrature order follows that four times as far.
    """
    claim, anchor, levels = setting.query.claim, setting.query.starts[:, 0], [space.edges[axis]]
    for sign, barrier in zip((-1, 1), claim.region[axis], strict=True):
        if np.isfinite(barrier):
            levels.append(np.array([barrier]))
        if np.isfinite(barrier) and (rebate := claim.rebate) and rebate.constant is None:
            x = np.append(barrier, barrier + sign * setting.reach.scale[axis] * _OVERSHOOTS)
            samples = np.unique(np.linspace(x[:-1], x[1:], _SAMPLES + 1))
            kinks = rough_on_line([rebate], [], anchor, axis, samples)
            along = partial(_along, rebate, anchor, axis)
            levels += [
                kinks,
                _resolving(along, np.union1d(x, kinks)[::sign], min(_LEVELS * 4**order, _MOST_LEVELS)),
            ]
    return np.unique(np.concatenate(levels))


def _may_slant(query: Query, axis: int) -> bool:
    """Whether the breaks along an axis may depend on another state."""
    problem, others = query.problem, [k for k in range(query.states) if k != axis]
    if problem.dynamics.events or not problem.all_formulas:
        return True
    parts = [
        *problem.dynamics.degeneracies(axis),
        *(part for f in problem.functions for part in f.switches()),
    ]
    return any(part.reads(axis) and part.reads(k) for part in parts for k in others)


def search_lines(setting: Setting, axis: int) -> Array:
    """A state on each of the lines along an axis that are searched, with axes (line, state).

    The lines cross the usual box on a grid, spaced in another way for each state, so that no slanted kink
    is met at the same place twice.
    """
    reach, eighths = setting.reach, np.array(setting.tuning.break_lines) / 8
    others = [k for k in range(setting.query.states) if k != axis]
    anchors = np.tile(setting.query.starts[:, 0], (len(eighths) ** len(others), 1))
    shares = np.array([*product(*(eighths**power for power in _WARPS[: len(others)]))])
    shares += _SHEAR * (shares.sum(1, keepdims=True) - shares)
    low, high = reach.box(USUAL)[others].T
    anchors[:, others] = low + (high - low) * shares + _OFFSET * reach.scale[others]
    for k in others:
        if (sites := setting.lattice[k]) is not None:
            anchors[:, k] = nearest(sites, anchors[:, k])
    return anchors


def find_breaks(setting: Setting, box: Array, axis: int, knots: Array) -> Array:
    """The breaks along one axis, searched for between the knots.

    With several states a vertex helps only if the break follows the mesh, so it must lie at the same place
    on two of the parallel lines that are searched.
    """
    query, reach = setting.query, setting.reach
    x = np.unique(np.interp(np.arange(0, len(knots) - 0.99, 1 / _SAMPLES), np.arange(len(knots)), knots))
    anchors = search_lines(setting, axis)[: None if _may_slant(query, axis) else 1]
    lines = [_on_line(setting, anchor, axis, x) for anchor in anchors]
    found, times = np.unique(np.concatenate(lines), return_counts=True)
    found = found[times >= min(2, len(lines))]
    sizes = setting.scale + setting.claim_size(line(query.starts[:, 0], axis, found))
    found = found[sizes * reach.probability(axis, found) > _FAINT * setting.accuracy]
    walls = box[axis][np.isin(box[axis], [*reach.invariant_bounds[axis], *query.claim.region[axis]])]
    close = _SAME * np.maximum(np.abs(found), min(reach.scale[axis], np.ptp(box[axis])))
    apart = (np.diff(found, prepend=box[axis, 0]) > close) & (box[axis, 1] - found > close)
    return np.union1d(found[apart], walls)


def with_neighbours(setting: Setting, y: Array, axis: int) -> Array:
    """The states y and their neighbours along an axis, within the walls; axes (state, which, sample)."""
    around = np.repeat(y[:, None], 3, axis=1)
    gaps = np.outer([0, -1, 1], _BESIDE * (np.abs(y[axis]) + setting.reach.scale[axis]))
    around[axis] = (around[axis] + gaps).clip(*setting.reach.invariant_bounds[axis])
    return around


def jumps_at(setting: Setting, function: Function, around: Array) -> Mask:
    """At which of the states, given `with_neighbours`, the function jumps."""
    size = np.abs(np.nan_to_num(function(*setting.usual), posinf=0, neginf=0)).max()
    values = function(*around)
    return np.ptp(values, axis=0) > _STEP * (size + np.abs(values[0]))


def lasting_kinks(setting: Setting, axis: int, breaks: Array) -> Array:
    """The breaks at which the iterates may have a kink, although a drift crosses them.

    The equation gives the slope along the drift from the other terms. So the slope is continuous unless
    one of the problem's functions jumps, or an event leads onto such a place.
    """
    if setting.query.dynamics.events or not setting.tuning.smooths_kinks:
        return breaks
    y = np.tile(setting.usual, len(breaks))
    y[axis] = breaks.repeat(len(setting.usual.T))
    around = with_neighbours(setting, y, axis)
    jumps = np.any([jumps_at(setting, f, around) for f in setting.query.problem.functions], axis=0)
    return breaks[jumps.reshape(len(breaks), len(setting.usual.T)).any(1)]
