"""From an exact answer at fixed times to the answer at gamma times."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, gammaln

from crosscheck.audit.generated.model import Mean
from levysde.support.arrays import Array

# The ends of s, where rate·t = log(1 + e^s). Below the first lies a probability of 1e-14. Above the
# second, or ten times the mean shape, lies less, for a mean that grows at up to half the rate.
_FIRST, _LAST, _SHAPES = -32.0, 160.0, 10
_FIRST_SPACING = 0.25
_HALVINGS = 8
_SETTLED = 1e-12  # the change in a halving at which the rule stops, for values of order 1

_GAUSS_NODES = 8
_PANELS = 400  # in geometric progression, so each is 5% longer than the last
_SHORTEST_PANEL = 1e-8  # of the whole interval


def at_gamma_times(
    mean: Mean, rate: float, shapes: ArrayLike, time_scale: float, mixtures: Array | None = None
) -> tuple[Array, float]:
    """∫ mean(t) p_i(t) dt for the gamma density p_i of each shape, and the last change in the integrals.

    The substitution rate·t = log(1 + e^s) grades the nodes towards t = 0, where a mean may behave as a
    root of t, and spaces them evenly later, where it may oscillate. The trapezoidal rule in s then
    converges geometrically, so the change in the last halving is far above the error.
    With `mixtures`, the densities are sums of those, with a row of weights for each.
    """
    shape = np.array(shapes)[:, None]
    mixing = np.eye(len(shape)) if mixtures is None else mixtures
    ends = _FIRST, max(_LAST, _SHAPES * float((mixing @ shape).max()))

    def total(s: Array) -> Array:
        scaled = np.logaddexp(0, s)
        weights = np.exp((shape - 1) * np.log(scaled) - scaled - gammaln(shape)) * expit(s)
        return mixing @ weights @ mean(scaled[:, None] / rate)

    spacing = min(_FIRST_SPACING, rate * time_scale)
    values = spacing * total(np.arange(*ends, spacing))
    for _ in range(_HALVINGS):
        finer = (values + spacing * total(np.arange(*ends, spacing) + spacing / 2)) / 2
        change = float(np.abs(finer - values).max())
        values, spacing = finer, spacing / 2
        if change <= _SETTLED * max(1, np.abs(values).max()):
            return values, change
    raise ArithmeticError(f"the exact answer at gamma times still changes by {change:.1g}")


def integral_to(times: Array, integrand: Callable[[Array], NDArray[Any]]) -> NDArray[Any]:
    """∫ integrand(s) ds from 0 to each of the times, by Gauss's rule on panels that are graded towards 0.

    The integrand may add axes after those of s.
    """
    edges = np.union1d(np.append(0, times), times.max() * np.geomspace(_SHORTEST_PANEL, 1, _PANELS))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    half = np.diff(edges) / 2
    values = integrand(edges[:-1, None] + half[:, None] * (1 + nodes))
    panels = np.einsum("p,n,pn...->p...", half, weights, values)
    return np.insert(panels.cumsum(0), 0, 0, axis=0)[np.searchsorted(edges, times)]
