"""Where along an axis the problem's functions have kinks, jumps or zeros."""

from collections.abc import Callable, Iterable

import numpy as np

from levysde.formula.expression import Function
from levysde.support.arrays import Array

_MOST = 64  # per function and line: a periodic one has no end of them
_EVEN = np.arange(1, 16) / 16  # of a bracket: where it is read in any case
_CLOSING_IN = np.append(0, np.outer([-1, 1], 16.0 ** -np.arange(2, 18)))  # of a bracket, about a guess
_ZERO, _FINEST = 1e-12, 2.0**-64  # of the samples' spacing: a root that counts as 0, and the least bracket
_ZOOMS = 26  # each narrows the interval fourfold, and 4^-26 is rounding
_SMOOTH_ZOOMS = 8  # by then a smooth function's fourth differences are lost in rounding


def line(anchor: Array, axis: int, x: Array) -> Array:
    """The states that equal `anchor` but for the values x along one axis."""
    y = anchor[:, None].repeat(len(x), axis=1)
    y[axis] = x
    return y


def _narrowed(function: Callable[[Array], Array], x: Array, values: Array) -> tuple[Array, Array]:
    """Narrower brackets around the first change of sign in each. Both arrays have the axes (bracket, end).

    The function is read at even steps, and ever nearer from both sides to the zero of the secant and to 0,
    where most roots lie. So a smooth function's bracket shrinks to about its square, and any by 16.
    """
    (low, high), (at_low, at_high) = x.T[..., None], values.T[..., None]
    with np.errstate(all="ignore"):
        guesses = at_low / (at_low - at_high), low / (low - high)
        shares = np.concatenate([*(guess + _CLOSING_IN for guess in guesses), 0 * low + _EVEN], axis=1)
    inner = np.minimum(low + (high - low) * np.sort(np.fmin(np.fmax(shares, 0), 1)), high)
    places = np.concatenate([low, inner, high], axis=1)
    values = np.concatenate([at_low, function(inner.ravel()).reshape(inner.shape), at_high], axis=1)
    first = (np.sign(values) != np.sign(values[:, :1])).argmax(1)
    chosen = np.arange(len(x))[:, None], first[:, None] + [-1, 0]
    return places[chosen], values[chosen]


def sign_changes(function: Callable[[Array], Array], x: Array, centre: float, most: int = _MOST) -> Array:
    """Where a function's sign (-, 0 or +) changes between the sorted samples x, nearest `centre` first.

    All are narrowed at once, down to rounding. A root is rounded to 13 digits where that is no worse, so that
    a kink at 0.1 is found at 0.1.
    """
    values = function(x)
    sign = np.sign(values)
    found = np.flatnonzero(np.abs(sign[1:] - sign[:-1]) > 0)
    if not len(found):
        return np.empty(0)
    found = found[np.argsort(np.abs(x[found] - centre))[:most]]
    brackets = np.add.outer(found, [0, 1])
    ends, values = x[brackets], values[brackets]
    spacing = np.maximum(ends[:, 1] - ends[:, 0], 1e-280)
    while True:
        is_zero = np.abs(ends).max(1) < _ZERO * spacing
        if (is_zero | (ends[:, 1] <= np.nextafter(ends[:, 0] + _FINEST * spacing, np.inf))).all():
            break
        ends, values = _narrowed(function, ends, values)
    roots = np.where(np.abs(values[:, 0]) <= np.abs(values[:, 1]), ends[:, 0], ends[:, 1])
    roots[np.abs(roots) < _ZERO * spacing] = 0.0
    rounded = np.array([float(f"{root:.13g}") for root in roots])
    at_rounded, at_roots = np.abs(function(np.append(rounded, roots))).reshape(2, -1)
    return np.where(at_rounded <= at_roots, rounded, roots)


def rough_places(function: Callable[[Array], Array], x: Array, centre: float) -> Array:
    """The kinks and jumps of a function with no formula, by zooming in on its largest fourth differences.

    Over a spacing h they fall like h⁴ where the function is smooth, like h at a kink, and not at a jump.
    So what stays above rounding (1e-13 of the values) for more than `_SMOOTH_ZOOMS` is rough. The places
    are rounded to eleven digits and to 1e-8 of the spacing of x, so that a round number is met exactly.
    """
    low, high = x[:-4:2], x[4::2]
    found, noise = [], None
    for zoom in range(_ZOOMS):
        places = np.linspace(low, high, 17, axis=1)
        values = np.nan_to_num(function(places.ravel()), posinf=0, neginf=0)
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
    return kinks[np.argsort(np.abs(kinks - centre))[:_MOST]]


def zeros_along(functions: Iterable[Function], anchor: Array, axis: int, x: Array) -> Array:
    """The sign changes of any of the functions, on the line through `anchor`."""

    def restricted(function: Function) -> Callable[[Array], Array]:
        return lambda t: function(*line(anchor, axis, t))

    varying = [function for function in dict.fromkeys(functions) if function.reads(axis)]
    return np.unique(np.concatenate([[], *(sign_changes(restricted(f), x, anchor[axis]) for f in varying)]))


def all_zeros_along(functions: Iterable[Function], anchor: Array, axis: int, x: Array) -> Array:
    """As `zeros_along`, and also where a function only touches zero, as y**2 does."""
    varying = [function for function in dict.fromkeys(functions) if function.reads(axis)]
    if not varying:
        return np.empty(0)
    found = [zeros_along(varying, anchor, axis, x)]
    for function in varying:
        size = np.abs(function(*line(anchor, axis, x)))
        lower, higher = np.minimum(size[:-2], size[2:]), np.maximum(size[:-2], size[2:])
        dips = (size[1:-1] <= lower) & (size[1:-1] < 0.9 * higher)
        if not (dips & (size[1:-1] > 0)).any():  # a sample at 0 is a change of sign, and has been found
            continue
        turns = zeros_along([function.derivative(axis)], anchor, axis, x)
        beside = x[np.clip(np.searchsorted(x, turns) + np.array([[-2], [1]]), 0, len(x) - 1)]
        there, before, after = np.abs(function(*line(anchor, axis, np.append(turns, beside)))).reshape(3, -1)
        found.append(turns[there < 1e-12 * np.maximum(before, after)])
    return np.unique(np.concatenate(found))
