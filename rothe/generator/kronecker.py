"""Operators that act along each axis on its own, and so need only one small matrix for each."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from scipy.sparse import csr_array, kron

from levysde.support.arrays import Array, Indices
from rothe.fem.space import along_axes


class Kronecker:
    """Some `rows` of a Kronecker product, with a factor for each axis. A rank's rows lie in a slab."""

    def __init__(self, factors: Sequence[csr_array | Array], rows: Indices) -> None:
        stride = math.prod(factor.shape[0] for factor in factors[1:])
        first, last = (rows.min() // stride, rows.max() // stride) if rows.size else (0, 0)
        self._factors, self._rows = [factors[0][first : last + 1], *factors[1:]], rows - first * stride

    def __call__(self, u: Array) -> Array:
        """The product with a whole vector, in the shape of the rows."""
        return along_axes(self._factors, u)[self._rows]

    def sparse(self) -> csr_array:
        whole = reduce(partial(kron, format="csr"), map(csr_array, self._factors))
        return csr_array(whole)[np.ravel(self._rows)]
