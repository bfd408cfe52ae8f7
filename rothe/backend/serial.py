"""The serial back end, on Basix and SciPy, for machines without DOLFINx."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from levysde.support.arrays import Array, Indices
from rothe.backend.base import SINGULAR, TOO_LARGE, Backend, NotSolved, Operator

_ENTRIES = 1 << 19  # of the cells' matrices at a time, which keeps the work in the processor's cache


class SciPyBackend(Backend):
    name = "scipy"

    def cell_matrices(self, coefficients: Array) -> Array:
        space, partition, nodes = self.space, self.partition, self.space.degree + 1
        matrices = np.empty((len(partition.cells), *[nodes] * (2 * space.states)))
        step = 1 + _ENTRIES // nodes ** (2 * space.states)
        for cells in (slice(first, first + step) for first in range(0, len(matrices), step)):
            terms: dict[tuple[int, ...], Array] = {}  # by the order of the derivative along each axis
            for values, axes in zip(coefficients[:, cells], space.derivatives, strict=True):
                if not axes or values.any():
                    orders = tuple(map(axes.count, range(space.states)))
                    scales = partition.volumes[cells] / partition.widths[[*axes], cells].prod(0)
                    terms[orders] = terms.get(orders, 0) + values * scales[:, None]
            matrices[cells] = self._sum_factorised(terms)
        return matrices.reshape(-1, *[nodes**space.states] * 2)

    def _sum_factorised(self, terms: dict[tuple[int, ...], Array]) -> Array:
        """Sums over the quadrature points along one axis after another, as the basis is a product.

        Terms that differ only along the axes that are done are added up before the next.
        """
        element, states = self.space.element, self.space.states
        tests, count = element.at_rule[0] * element.rule[1][:, None], len(terms[(0,) * states])
        products = (tests[:, :, None] * element.at_rule[:3, :, None]).reshape(3, len(tests), -1)
        for _ in range(states):
            merged = {}
            for rest in {orders[1:] for orders in terms}:
                firsts = [k for k in range(3) if (k, *rest) in terms]
                values = np.hstack([terms[(k, *rest)].reshape(count, len(tests), -1) for k in firsts])
                merged[rest] = values.mT @ np.vstack(products[firsts])
            terms = merged
        paired = terms[()].reshape(count, *[element.degree + 1] * (2 * states))
        return paired.transpose(0, *range(1, 2 * states, 2), *range(2, 2 * states + 1, 2))

    def inverse(self, share: csr_array, starts: Indices) -> Operator:
        """SuperLU orders for a symmetric pattern, and keeps to that order unless a pivot is under a
        hundredth of its column: full pivoting would fill the factors."""
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.01,
            "options": {"SymmetricMode": True},
        }
        try:
            return splu(share.tocsc(), **options).solve
        except RuntimeError as error:  # any other of SuperLU's is a failed allocation
            raise NotSolved(SINGULAR) if "singular" in str(error) else MemoryError(TOO_LARGE) from None
