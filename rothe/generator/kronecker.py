"""Operators that act along each axis on its own, and so need only one small matrix for each."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack, kron, vstack

from levysde.support.arrays import Array, Indices
from rothe.fem.space import along_axes


class Kronecker:
    """Some `rows` of a sum of Kronecker products, each with a factor for every axis.

    The rows are a rank's, so they lie in a slab. The factors of each axis are stacked into one matrix: those
    of the first make a copy of the vector for each product, and those of the last add the copies up.
    """

    def __init__(self, products: Sequence[Sequence[csr_array | Array]], rows: Indices) -> None:
        stride = math.prod(factor.shape[0] for factor in products[0][1:])
        first, last = (rows.min() // stride, rows.max() // stride) if rows.size else (0, 0)
        self._products = [[factors[0][first : last + 1], *factors[1:]] for factors in products]
        self._rows, self._stacks = rows - first * stride, self._products[0]
        if len(products) > 1:
            firsts, *middles, lasts = zip(*self._products, strict=True)
            stacks = vstack(firsts), *map(block_diag, middles), hstack(lasts)
            self._stacks = [csr_array(stack) for stack in stacks]

    def __call__(self, u: Array) -> Array:
        """The product with a whole vector, in the shape of the rows."""
        for stack in self._stacks[:-1]:
            copies = stack @ u.reshape(stack.shape[1], -1)
            u = copies.reshape(len(self._products), -1, copies.shape[1]).mT
        return along_axes(self._stacks[-1:], u)[self._rows]

    def sparse(self) -> csr_array:
        whole = sum(
            reduce(partial(kron, format="csr"), map(csr_array, factors)) for factors in self._products
        )
        return csr_array(whole)[np.ravel(self._rows)]
