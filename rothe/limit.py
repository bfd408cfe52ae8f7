"""E f(Y_T) = lim u_n, by polynomial extrapolation in 1/n."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from levysde.arrays import Array

_ORDER = 5  # values in each extrapolation
_SAFETY = 2.5  # covers an error that falls as slowly as n^(-1/2)


def extrapolate(final: Callable[[int], Array], counts: Sequence[int]) -> Array:
    """The value at 1/n = 0 of the polynomial through u_n = final(n) for the last few step counts."""
    used = counts[-_ORDER:]
    return np.sum([math.prod(n / (n - m) for m in used if m != n) * final(n) for n in used], axis=0)


def converge(
    final: Callable[[int], Array], error_of: Callable[[Array], Array], least: int, most: int, target: float
) -> tuple[list[int], Array]:
    """Step counts (4, 6, 8, 12, ... times `least`) that extrapolate to within `target`, and the error.

    The error is judged against the extrapolation that ends at half as many steps.
    """
    counts = [least * n for n in (4, 6, 8, 12, 16)]
    while True:
        error = _SAFETY * error_of(extrapolate(final, counts) - extrapolate(final, counts[:-2]))
        if error.max() <= target or counts[-1] >= most:
            return counts, error
        counts.append(2 * counts[-2])
