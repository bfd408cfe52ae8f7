"""The resolvent and the exponential of a dense generator."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.linalg import expm, lu_factor, lu_solve

from crosscheck.spectral.errors import NotConverged
from levysde.support.arrays import Array

V = TypeVar("V")

# The sizes of the Krylov space at which values are compared: each is about 1.5 times the last.
_KRYLOV_SIZES = (20, 30, 45, 70, 100, 150, 220, 330)
# The resolvent's step is this many times shorter than the geometric mean of the first and last times.
_SHIFT = 10
_BREAKDOWN = 1e-13  # a new direction this short is rounding, so the Krylov space is invariant
_SETTLED = 1e-12  # of the payoff's size: a smaller change between two Krylov sizes is rounding


def resolvent(generator: Array, rate: float) -> Callable[[Array], Array]:
    """u -> (1 - A/rate)^-1 u. The generator's storage is reused."""
    generator /= -rate
    generator[np.diag_indices_from(generator)] += 1
    factors = lu_factor(generator.T, overwrite_a=True, check_finite=False)
    return partial(lu_solve, factors, trans=1, check_finite=False)


def iterates(step: Callable[[V], V], u: V, counts: Sequence[int]) -> Iterator[V]:
    """u after each of these rising numbers of steps."""
    for gap in np.diff([0, *counts]):
        for _ in range(gap):
            u = step(u)
        yield u


def semigroup(
    generator: Array, start: Array, rate: float, counts: Sequence[int], read: Array | None
) -> Iterator[Array]:
    """exp(tA) f at the times t = count/rate, by Arnoldi's method on a resolvent, however stiff A is.

    Gram-Schmidt, done twice, gives an orthonormal basis V of the Krylov space of R = (1 - A/r)⁻¹ and f, and
    H = VᵀRV. Since A = r(1 - R⁻¹), exp(tA) f ≈ |f| V exp(tr(1 - H⁻¹)) e₁ (the shift-and-invert method).
    If a matrix is given that will `read` the vectors, only what it reads has to settle.
    """
    shift = _SHIFT * rate / math.sqrt(counts[0] * counts[-1])
    solve, norm, previous = resolvent(generator, shift), float(np.linalg.norm(start)), np.zeros(1)
    if norm == 0:
        return (start for _ in counts)
    basis, hessenberg = np.zeros((_KRYLOV_SIZES[-1] + 1, len(start))), np.zeros((_KRYLOV_SIZES[-1] + 1,) * 2)
    basis[0] = start / norm
    for size in range(1, _KRYLOV_SIZES[-1] + 1):
        vector, span = solve(basis[size - 1]), basis[:size]
        for _ in range(2):
            overlaps = span @ vector
            hessenberg[:size, size - 1] += overlaps
            vector -= overlaps @ span
        hessenberg[size, size - 1] = length = np.linalg.norm(vector)
        if size in _KRYLOV_SIZES or length < _BREAKDOWN:
            step = expm(shift / rate * (np.eye(size) - np.linalg.inv(hessenberg[:size, :size])))
            coordinates = np.array(list(iterates(partial(np.matmul, step), norm * np.eye(size)[0], counts)))
            values = coordinates @ (span if read is None else span @ read.T)
            if length < _BREAKDOWN or np.abs(values - previous).max() <= _SETTLED * np.abs(start).max():
                return (row @ span for row in coordinates)
            previous = values
        basis[size] = vector / length
    raise NotConverged("the exponential of its generator did not settle, as happens when drift dominates")
