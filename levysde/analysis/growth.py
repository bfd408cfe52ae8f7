"""Where a payoff is unbounded: how it grows far out, and its poles."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np

from levysde.analysis.reach import reach
from levysde.formula.expression import Function
from levysde.formula.kinks import all_zeros_along, line
from levysde.model.problem import Query
from levysde.support.arrays import Array, Mask

_RADII = 2.0 ** (np.arange(16 * 100) / 16)  # in units of the process's scale, 16 to an octave
_FAR = slice(16 * 30, 16 * 31)  # an octave at 1e9 scales, where only the leading power is left
_SHARES = np.linspace([1, 0], [0, 1], 1001).T  # of the two ends of an interval
_COMPANIONS = 12  # values tried for the states that stay put along a ray


@dataclass(frozen=True, eq=False)
class Tail:
    """Far out along `direction` (at the states `far`), |f| grows like exp(slope·y) or like |y|^degree.

    `function` is f. A tail that lies `beyond` a barrier is reached only by a last jump.
    """

    direction: Array
    far: Array
    degree: float
    slope: Array | None
    function: Function
    beyond: bool = False


@dataclass(frozen=True, eq=False)
class Pole:
    """Beside `state`, |f| grows like distance^-order."""

    state: Array
    order: float
    function: Function


def _read_states(function: Function, query: Query) -> Mask:
    """Which states a function depends on. The shift is no round number, lest it be a period."""
    if function.constant is not None or query.states == 1:
        return np.full(query.states, function.constant is None)
    y = np.hstack([reach(query).samples(probability, 64) for probability in (0.1, 1e-13)])
    shifts = np.diag(1.7 * reach(query).scale)[..., None]
    values = function(*y)
    return np.array([not np.array_equal(function(*(y + shift)), values, equal_nan=True) for shift in shifts])


def _is_closed(walls: Array, ray: Array) -> bool:
    return bool(np.isfinite(np.where(ray > 0, walls[:, 1], walls[:, 0])[ray != 0]).any())


def _open_directions(walls: Array, moving: Mask) -> list[Array]:
    """Rays along which only the `moving` states change, and that no wall closes."""
    axes = np.eye(len(moving))[moving]
    if len(axes) <= 3:
        rays = [np.array(signs) @ axes for signs in product((-1.0, 0.0, 1.0), repeat=len(axes)) if any(signs)]
    else:
        rays = [sign * ray for ray in (*axes, axes.sum(0)) for sign in (1, -1)]
    return [ray for ray in rays if not _is_closed(walls, ray)]


def _along(function: Function, query: Query, direction: Array, start: Array) -> Tail | None:
    """How a function grows along one ray, or None if it stays bounded.

    It is exponential if it overflows, and gains over exp(60) on the second half of the way there: a power
    would need a degree above 86. Its slope f'/f is read between a half and seven eighths of the way.
    Otherwise it is a power if its running maximum, over 60 octaves, still rises by 1% in one of the last
    ten. The degree is taken over the last third of the rising octaves, where lower powers have faded.
    """
    step = (direction * reach(query).scale)[:, None]
    size = np.abs(function(*(start + step * _RADII)))
    overflows = np.isinf(size).any() and size[np.isfinite(size)].max(initial=1e300) > 1e100
    if overflows:
        y = start + step * np.linspace(0, _RADII[np.argmax(np.isinf(size))], 257)
        near = np.abs(function(*y))
        if near[128] > 0 and np.log(near[np.isfinite(near)].max()) - np.log(near[128]) > 60:
            far = y[:, 128:224:6]
            with np.errstate(all="ignore"):
                slope = np.array([function.derivative(k)(*far) for k in range(len(y))]) / function(*far)
            return Tail(direction, far, math.inf, np.nanmedian(slope, axis=1)[:, None] + 0 * far, function)
    octaves = np.fmax.accumulate(np.nan_to_num(size[: 16 * 60], posinf=0))[::16]
    rising = np.flatnonzero(octaves[1:] > octaves[:-1] * 1.01)
    if not len(rising) or not (overflows or rising[-1] > 50):
        return None
    last = max(rising[-1] - 1, 3)
    if octaves[last - last // 3] == 0:
        return None
    degree = math.log2(octaves[last] / octaves[last - last // 3]) / (last // 3)
    return Tail(direction, start + step * _RADII[_FAR], round(degree, 3), None, function)


def _growths(function: Function, query: Query, moving: Mask, *, past_barriers: bool = False) -> list[Tail]:
    """The growth along each open ray from the first point, or from beside it by no round number."""
    found, start = [], query.starts[:, :1]
    walls, barriers = reach(query).invariant_bounds, np.array(query.claim.region)
    for direction in _open_directions(np.where(past_barriers & (walls == barriers), np.inf, walls), moving):
        beside = start + 0.37 * (reach(query).scale * (direction == 0))[:, None]  # y1*y2 is 0 on the axes
        if (
            past_barriers
            and not _is_closed(barriers, direction)
            and not np.isfinite(barriers[direction == 0]).any()
        ):
            continue  # no barrier lies that way, or alongside
        growth = _along(function, query, direction, start)
        if growth is None and not direction.all():
            growth = _along(function, query, direction, beside)
        if growth is not None:
            growth = replace(growth, beyond=_is_closed(walls, direction))
            found.append(growth if direction.all() else _among_others(growth, query))
    return found


def _among_others(growth: Tail, query: Query) -> Tail:
    """The same ray, with the states that stay put on it spread over their usual values."""
    others = np.hstack([query.starts[:, :1], reach(query).samples(1e-3, 8 * _COMPANIONS)[:, ::4]])
    far = np.where(growth.direction[:, None, None] == 0, others[:, None], growth.far[..., None])
    far = far.reshape(len(far), -1)
    return replace(growth, far=far, slope=None if growth.slope is None else growth.slope[:, :1] + 0 * far)


def _frozen(query: Query, *names: str) -> list[Function]:
    """Those functions of the claim, as they are at the extreme times."""
    found = (getattr(snapshot.claim, name) for name in names for snapshot in query.snapshots)
    return [function for function in dict.fromkeys(found) if function]


@lru_cache(maxsize=16)
def payoff_growth(query: Query) -> tuple[Tail, ...]:
    """The open directions in which the payoff, the running term or the rebate is unbounded."""
    return tuple(
        growth
        for name in ("payoff", "running", "rebate")
        for f in _frozen(query, name)
        for growth in _growths(f, query, _read_states(f, query), past_barriers=name == "rebate")
    )


@lru_cache(maxsize=16)
def discount_growth(query: Query) -> tuple[Tail, ...]:
    """The open directions in which the discount falls without bound."""
    tails = (tail for c in _frozen(query, "discount") for tail in _growths(c, query, _read_states(c, query)))
    return tuple(tail for tail in tails if (tail.function(*tail.far) < 0).any())


@lru_cache(maxsize=16)
def inherited_growth(query: Query) -> tuple[Tail, ...]:
    """Directions in the other states, whose size passes to the payoff through a coefficient or a drift.

    Degrees multiply along such a chain. An exponential counts as a square, as a variance in its exponent.
    """
    seen = np.any([_read_states(f, query) for f in _frozen(query, "payoff", "running", "rebate")], axis=0)
    found, fresh = [], [growth for growth in payoff_growth(query) if not growth.beyond]
    while fresh and not seen.all():
        degrees = np.max(
            [(g.direction != 0) * (2 if g.slope is not None else g.degree) for g in fresh], axis=0
        )
        fresh = []
        for k in np.flatnonzero(degrees).tolist():
            for function in dict.fromkeys(f for one in query.snapshots for f in one.dynamics.row(k)):
                for axis in np.eye(query.states, dtype=bool)[_read_states(function, query) & ~seen]:
                    fresh += [
                        replace(g, degree=g.degree * degrees[k]) if g.slope is None else g
                        for g in _growths(function, query, axis)
                    ]
        for growth in fresh:
            seen = seen | (growth.direction != 0)
        found += fresh
    return tuple(found)


@lru_cache(maxsize=16)
def payoff_poles(query: Query) -> tuple[Pole, ...]:
    """The poles of the payoff and of the running term."""
    return tuple(
        pole for f in _frozen(query, "payoff", "running") if f.may_have_pole for pole in _poles(f, query)
    )


def _poles(function: Function, query: Query) -> list[Pole]:
    """Those that lie within reach, off the walls, and where there is noise.

    The order is the slope of log|f| between 1e-6 and 1e-8 scales from the pole. A logarithm shows as 0.06,
    and an order up to 0.2 leaves even the fourth moment finite, so neither counts.
    """
    box, anchor, found = reach(query), query.starts[:, 0], []
    noisy = np.array([driver.spread(query.horizon) > 0 for driver in query.dynamics.drivers])
    for axis in np.flatnonzero(_read_states(function, query)).tolist():
        x = np.unique([box.box(p)[axis] @ _SHARES for p in (0.1, 1e-4, 1e-13)])
        roots = all_zeros_along(function.switches(), anchor, axis, x)
        for root in roots[(box.invariant_bounds[axis, 0] < roots) & (roots < box.invariant_bounds[axis, 1])]:
            gaps = (1e-6 * box.scale[axis] + 1e-9 * abs(root)) * np.array([[-1], [1]]) * [1, 1e-2]
            state = line(anchor, axis, np.array([root]))
            with np.errstate(all="ignore"):
                size = np.abs(function(*line(anchor, axis, root + gaps.ravel()))).reshape(2, 2)
                order = np.fmax.reduce(np.log10(size[:, 1] / size[:, 0]) / 2)
            gains = np.array([one.dynamics.coefficient_at(state, finite=False) for one in query.snapshots])
            spread = any(event.marks and event.moves_along(axis) for event in query.dynamics.events)
            if order > 0.2 and (gains[:, axis, noisy].any() or spread):
                found.append(Pole(state[:, 0], round(float(order), 3), function))
    return found
