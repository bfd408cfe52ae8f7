"""The serial back end, on Basix and SciPy, for machines without DOLFINx."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from scipy.linalg import lu_solve
from scipy.linalg.lapack import dgetrf
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres, splu

from levysde.support.arrays import Array
from levysde.support.ranks import Comm
from rothe.backend import base
from rothe.backend.base import Backend, Matrix, NotSolved, Operator, Solve
from rothe.fem import Space


def _factored(matrix: Matrix) -> Operator:
    """The inverse, by LU. SuperLU orders for a symmetric pattern, and keeps to that order unless a pivot is
    under a hundredth of its column: full pivoting would fill the factors."""
    if isinstance(matrix, np.ndarray):
        factors, pivots, zero_pivot = dgetrf(matrix)
        if zero_pivot:
            raise NotSolved(base.SINGULAR)
        return partial(lu_solve, (factors, pivots), check_finite=False)
    try:
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
    except RuntimeError:
        raise NotSolved(base.SINGULAR) from None


class SciPyBackend(Backend):
    name = "scipy"

    def __init__(self, space: Space, comm: Comm) -> None:
        super().__init__(space, comm)
        self.cells = np.arange(space.cells)

    def cell_matrix(self, coefficients: Array) -> csr_array:
        space = self.space
        h, weights = space.sizes(self.cells)[:, :, None], space.weights(self.cells)
        terms = zip(coefficients, space.derivatives, strict=True)
        trials = sum((c / h[[*axes]].prod(0) * weights)[:, :, None] * space.table(*axes) for c, axes in terms)
        return space.assemble(self.cells, space.table().T @ trials)

    @contextmanager
    def solver(self, matrix: Matrix, operator: Operator | None) -> Iterator[Solve]:
        inverse = _factored(matrix)

        def solve(load: Array, guess: Array) -> Array:
            if operator is None:
                return inverse(load)
            left = LinearOperator(matrix.shape, lambda u: inverse(operator(u)), dtype=float)
            limits = {"restart": base.GMRES_RESTART, "maxiter": base.GMRES_ITERATIONS // base.GMRES_RESTART}
            u, failed = gmres(left, inverse(load), guess, rtol=base.GMRES_TOLERANCE, **limits)
            if failed:
                raise NotSolved("GMRES did not converge")
            return u

        yield solve
