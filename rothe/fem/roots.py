"""Where many functions cross many levels, all at once."""

from collections.abc import Callable

import numpy as np

from levysde.support.arrays import Array, Indices

_ITERATIONS = 60  # a smooth function takes about six, and a straight one a single one
_SETTLED = 1e-13  # of the change over the bracket


def crossings(
    function: Callable[[Indices, Array], Array], x: Array, values: Array, levels: Array
) -> tuple[Indices, Indices, Array]:
    """The bracket, the level and the place of every crossing, in the order of the brackets and of the places.

    `x` holds the brackets' two ends, with axes (end, bracket), and `values` the finite values there.
    `function(brackets, x)` gives those in between. The `levels` are sorted. The method is regula falsi in its
    Illinois form, which halves the value at an end that it keeps.
    """
    first, last = np.searchsorted(levels, values, side="right")
    counts = np.abs(last - first)
    bracket = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(bracket)) - (counts.cumsum() - counts)[bracket]
    level = first[bracket] + np.where((last > first)[bracket], rank, -1 - rank)
    (a, b), (fa, fb) = x[:, bracket], values[:, bracket] - levels[level]
    enough = _SETTLED * (
        np.minimum(np.abs(fa), np.abs(fb)) + np.abs(levels[level]) + np.abs(values).min(0)[bracket]
    )
    places, open_ = np.empty(len(bracket)), np.arange(len(bracket))
    for iteration in range(_ITERATIONS):
        if not len(open_):
            break
        with np.errstate(all="ignore"):
            share = np.nan_to_num(fb / (fb - fa), nan=0.5) if iteration % 5 < 4 else 0.5  # lest it creep
        places[open_] = c = b + (a - b) * share
        fc = function(bracket[open_], c) - levels[level[open_]]
        crossed, going = (fc < 0) != (fb < 0), np.abs(fc) > enough[open_]
        a, fa = np.where(crossed, b, a), np.where(crossed, fb, fa / 2)
        a, b, fa, fb, open_ = (part[going] for part in (a, c, fa, fc, open_))
    return bracket, level, places
