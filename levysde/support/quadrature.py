"""Gauss rules: on intervals, and for a given discrete measure."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from levysde.support.arrays import Array


@cache
def unit_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def interval_rule(low: ArrayLike, high: ArrayLike, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on each interval, along a new last axis."""
    points, weights = unit_rule(count)
    start = np.asarray(low, dtype=float)[..., None]
    width = np.asarray(high, dtype=float)[..., None] - start
    return start + width * points, width * weights


def lagrange_basis(count: int, t: Array) -> Array:
    """Lagrange's polynomials for the points of `unit_rule(count)` at t, along a new first axis.

    They are in barycentric form, whose weights are ±√(x(1 - x)w) for the Gauss points x and weights w.
    """
    x, w = (part.reshape(-1, *[1] * t.ndim) for part in unit_rule(count))
    terms = np.sqrt(x * (1 - x) * w) / np.where(t == x, 1e-200, t - x)
    terms[1::2] *= -1
    return terms / terms.sum(0)


def measure_rule(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """At most `count` positive atoms with the first 2·count moments of the given ones (Lanczos)."""
    points, weights = points[weights > 0], weights[weights > 0]
    if len(points) <= count:
        return points, weights
    mass = weights.sum()
    centre, width = points @ weights / mass, np.ptp(points)
    if width == 0:
        return points[:1], np.array([mass])
    x = (points - centre) / width
    basis = np.sqrt(weights / mass)[None]
    for _ in range(count - 1):
        vector = x * basis[-1]
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        norm = np.linalg.norm(vector)
        if norm < 1e-10:
            break
        basis = np.vstack([basis, vector / norm])
    nodes, vectors = np.linalg.eigh((basis * x) @ basis.T)
    return centre + width * nodes, mass * vectors[0] ** 2
