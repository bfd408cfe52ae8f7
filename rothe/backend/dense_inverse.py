"""The inverse of a dense matrix of jumps on a line, in about N² operations where it can be had so.

Between two halves of the line a smooth jump density has a low rank. So the matrix is block diagonal but for
a term of that rank, which Woodbury's formula inverts, and the blocks are halved in their turn (a HODLR
factorisation). That inverse is approximate, and one step of iterative refinement follows it.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dgetrf, dgetrs

from levysde.support.arrays import Array
from rothe.backend.base import SINGULAR, NotSolved, Operator

_SMALL = 1200  # unknowns, up to which Gauss's elimination is as fast
_LEAF = 400  # a smaller block is not halved
_RANK = 48  # ten for the elements that meet at the cut, and a few for each octave of distance from it
_CONTRACTION = 1e-7  # of an error by the approximate inverse: refinement squares it, to rounding


def _eliminated(matrix: Array) -> Operator:
    """LAPACK reads the rows as columns, so it factors the transpose, in place."""
    factors, pivots, zero_pivot = dgetrf(matrix.T, overwrite_a=True)
    if zero_pivot:
        raise NotSolved(SINGULAR)
    return lambda load: dgetrs(factors, pivots, load, trans=1)[0]


def _low_rank(block: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """U and V with block ≈ U V. The columns of U span the block's products with random vectors."""
    basis = qr(block @ random.standard_normal((block.shape[1], _RANK)), mode="economic", check_finite=False)[
        0
    ]
    return basis, basis.T @ block


def _hierarchical(matrix: Array, random: np.random.Generator) -> Operator:
    """(D + UV)⁻¹ = D⁻¹ - D⁻¹U (I + V D⁻¹U)⁻¹ V D⁻¹, for the two diagonal blocks D."""
    if len(matrix) <= _LEAF:
        return _eliminated(matrix.copy())
    left, right = slice(len(matrix) // 2), slice(len(matrix) // 2, None)
    first, second = (_hierarchical(matrix[half, half], random) for half in (left, right))
    (upper, to_left), (lower, to_right) = (
        _low_rank(matrix[pair], random) for pair in ((left, right), (right, left))
    )
    upper, lower, identity = first(upper), second(lower), np.eye(_RANK)
    core = _eliminated(np.block([[identity, to_left @ lower], [to_right @ upper, identity]]))

    def inverse(load: Array) -> Array:
        top, bottom = first(load[left]), second(load[right])
        shares = core(np.concatenate([to_left @ bottom, to_right @ top]))
        return np.concatenate([top - upper @ shares[:_RANK], bottom - lower @ shares[_RANK:]])

    return inverse


def _refined(matrix: Array, nodes: int) -> Operator | None:
    """The hierarchical inverse with its refinement, if it is seen to recover a random vector and a constant.

    It does not where jumps of one size, or a step in their density, raise the rank.
    """
    places = np.append(np.arange(nodes), np.abs(matrix[nodes:, :nodes]).argmax(1))
    order, random = places.argsort(kind="stable"), np.random.default_rng(0)
    ordered = matrix[np.ix_(order, order)] if nodes < len(matrix) else matrix
    hierarchical, back = _hierarchical(ordered, random), order.argsort()

    def rough(load: Array) -> Array:
        return hierarchical(load[order])[back]

    probes = np.column_stack([random.uniform(-1, 1, len(matrix)), np.ones(len(matrix))])
    if np.abs(rough(matrix @ probes) - probes).max() < _CONTRACTION:
        return lambda load: (u := rough(load)) + rough(load - matrix @ u)
    return None


def dense_inverse(matrix: Array, nodes: int) -> Operator:
    """The first unknowns are the `nodes` in their order, and each later one is a slope among a few of them.

    The matrix may be overwritten.
    """
    with suppress(NotSolved), np.errstate(all="ignore"):
        if len(matrix) > _SMALL and (inverse := _refined(matrix, nodes)):
            return inverse
    return _eliminated(matrix)
