"""The serial back end, on Basix and SciPy, for machines without DOLFINx."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import lu_solve
from scipy.linalg.lapack import dgetrf
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres, splu

from levysde.support.arrays import Array
from levysde.support.ranks import Comm
from rothe.backend import base
from rothe.backend.base import Backend, NotSolved, Operator, Solve
from rothe.fem.space import Space
from rothe.generator.local import Coefficients


def _factored(matrix: csr_array | Array) -> Callable[[Array], Array]:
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

    def cell_matrix(self, coefficients: Coefficients) -> csr_array:
        space, axes = self.space, range(self.space.states)
        h = space.sizes(self.cells)[:, :, None]
        terms = [(coefficients.reaction, space.table())]
        terms += [(coefficients.drift[k] / h[k], space.table(k)) for k in axes]
        terms += [
            (coefficients.diffusion[j, k] / (h[j] * h[k]), space.table(j, k)) for j, k in product(axes, axes)
        ]
        weights = space.weights(self.cells)
        trials = sum((factor * weights)[:, :, None] * table for factor, table in terms)
        return space.assemble(self.cells, space.table().T @ trials)

    @contextmanager
    def solver(self, matrix: csr_array | Array, operator: Operator | None) -> Iterator[Solve]:
        inverse = _factored(matrix)

        def solve(load: Array, guess: Array) -> Array:
            if operator is None:
                return inverse(load)
            u, failed = gmres(
                LinearOperator(matrix.shape, lambda u: inverse(operator(u)), dtype=float),
                inverse(load),
                guess,
                rtol=base.KRYLOV_TOLERANCE,
                restart=base.KRYLOV_RESTART,
                maxiter=base.KRYLOV_ITERATIONS // base.KRYLOV_RESTART,
            )
            if failed:
                raise NotSolved("GMRES did not converge")
            return u

        yield solve
