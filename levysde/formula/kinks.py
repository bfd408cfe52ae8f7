"""Where along an axis the problem's functions have kinks, jumps or zeros."""

from collections.abc import Callable, Iterable

import numpy as np

from levysde.formula.expression import Function
from levysde.support.arrays import Array

_MOST = 64  # per function and line: a periodic one has no end of them
_ZOOMS = 26  # each narrows the interval fourfold, and 4^-26 is rounding
_SMOOTH_ZOOMS = 8  # by then a smooth function's fourth differences are lost in rounding


def line(anchor: Array, axis: int, x: Array) -> Array:
    """The states that equal `anchor` but for the values x along one axis."""
    y = np.repeat(anchor[:, None], len(x), axis=1)
    y[axis] = x
    return y


def sign_changes(function: Callable[[Array], Array], x: Array, centre: float, most: int = _MOST) -> Array:
    """Where a function's sign (-, 0 or +) changes between the sorted samples x, nearest `centre` first.

    All are bisected at once, 64 times, which reaches rounding. A root is rounded to 13 digits where that is
    no worse, so that a kink at 0.1 is found at 0.1.
    """
    sign = np.sign(function(x))
    found = np.flatnonzero((sign[:-1] != sign[1:]) & ~np.isnan(sign[:-1] + sign[1:]))
    found = found[np.argsort(np.abs(x[found] - centre))[:most]]
    if not len(found):
        return np.empty(0)
    low, high = x[found], x[found + 1]
    for _ in range(64):
        middle = (low + high) / 2
        same = np.sign(function(middle)) == sign[found]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    roots = np.where(np.abs(function(low)) <= np.abs(function(high)), low, high)
    roots[np.abs(roots) < 1e-14 * (x[found + 1] - x[found])] = 0.0
    rounded = np.array([float(f"{root:.13g}") for root in roots])
    return np.where(np.abs(function(rounded)) <= np.abs(function(roots)), rounded, roots)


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

    varying = [function for function in dict.fromkeys(functions) if function.constant is None]
    return np.unique(np.concatenate([[], *(sign_changes(restricted(f), x, anchor[axis]) for f in varying)]))


def all_zeros_along(functions: Iterable[Function], anchor: Array, axis: int, x: Array) -> Array:
    """As `zeros_along`, and also where a function only touches zero, as y**2 does."""
    varying = [function for function in dict.fromkeys(functions) if function.constant is None]
    found = [zeros_along(varying, anchor, axis, x)]
    for function in varying:
        size = np.abs(function(*line(anchor, axis, x)))
        lower, higher = np.minimum(size[:-2], size[2:]), np.maximum(size[:-2], size[2:])
        if not ((size[1:-1] <= lower) & (size[1:-1] < 0.9 * higher)).any():  # no dip, so nothing touches
            continue
        turns = zeros_along([function.derivative(axis)], anchor, axis, x)
        beside = x[np.clip(np.searchsorted(x, turns) + np.array([[-2], [1]]), 0, len(x) - 1)]
        there, before, after = (np.abs(function(*line(anchor, axis, t))) for t in (turns, *beside))
        found.append(turns[there < 1e-12 * np.maximum(before, after)])
    return np.unique(np.concatenate(found))
