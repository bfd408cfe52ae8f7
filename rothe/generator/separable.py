"""Sums over landing places where each state's move ignores the other states, by sum factorisation."""

import ctypes
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from levysde.formula.kinks import line
from levysde.support.arrays import Array, Indices
from rothe.fem import Setting, Space
from rothe.fem.space import along_axes
from rothe.generator import compiled

_TILE = 32  # doubles: eight vectors of AVX2, enough to hide the latency of a multiply-add


class _Stack(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("rows", "columns")),
        *((name, ctypes.c_void_p) for name in ("starts", "indices", "values")),
    )


@cache
def _library() -> Any:
    if library := compiled.load("separable.c", TILE=_TILE):
        count, array = ctypes.c_ssize_t, np.ctypeslib.ndpointer(float, flags="C")
        products, tiles = (ctypes.c_int, ctypes.POINTER(_Stack), count), (count, count, array, count)
        library.add_products.argtypes = *products, array, count, *tiles, array
        library.add_products.restype = None
    return library


def axis_lines(setting: Setting, space: Space) -> list[Array]:
    """For each axis, states on a line along it, at its quadrature points."""
    t, anchor = space.element.rule[0], setting.query.starts[:, 0]
    return [line(anchor, k, space.axis_points(k, t).ravel()) for k in range(space.states)]


def _stacked(space: Space, places: Array, weights: Array, products: Indices) -> csr_array:
    """On a line, the rows (product, point) that add up weight·u at the places of each product's jumps."""
    jump, point = np.nonzero(space.contains(places[None]))
    rows, shape = products[jump] * len(places.T) + point, (products.max() + 1) * len(places.T)
    adding = csr_array((weights[jump], (rows, np.arange(len(rows)))), shape=(shape, len(rows)))
    stack = csr_array(adding @ space.evaluation_matrix(places[None, jump, point]))
    stack.indptr, stack.indices = stack.indptr.astype(np.int32), stack.indices.astype(np.int32)
    return stack


class SeparableSum:
    """u -> Σ_k w_k u(landing place k) at the quadrature points of some cells, where u is 0 outside.

    For each axis, `places` has the landings' coordinate with axes (jump, quadrature point along that axis).
    So a jump is a Kronecker product of matrices on lines, and a landing costs about 2p multiplications for
    the degree p, where a `Gather` takes p² in the plane. Jumps that differ only along the first axis share
    one product. `library` is None without a compiler.
    """

    def __init__(
        self, space: Space, cells: Indices, places: Sequence[Array], weights: Array, threads: int
    ) -> None:
        along, *across = space.point_places(cells)
        low, high = (along.min(), along.max() + 1) if len(cells) else (0, 0)  # a rank's cells lie in a slab
        slab = np.pad(places[0][:, low:high], ((0, 0), (0, (low - high) % _TILE)), constant_values=np.inf)
        _, distinct, products = np.unique(
            np.hstack(places[1:]), return_index=True, return_inverse=True, axis=0
        )
        self._count, self._shape = len(distinct), (len(slab.T), *(len(x.T) for x in places[1:]))
        self._stacks = [_stacked(space.line(0), slab, weights, products)] + [
            _stacked(space.line(k), places[k][distinct], np.ones(self._count), np.arange(self._count))
            for k in range(1, space.states)
        ]
        tile, row = np.divmod(along - low, _TILE)
        self._points = tile, np.ravel_multi_index(tuple(across), self._shape[1:]), row
        self.library, self.threads = _library(), compiled.worthwhile(threads, along.size * self._count)

    def __call__(self, u: Array) -> Array:
        """On a whole vector, with axes (cell, point)."""
        stacks, tiles, size = self._stacks, self._shape[0] // _TILE, math.prod(self._shape[1:])
        if self.library is None:
            factors = (
                [s[k * n : (k + 1) * n] for s, n in zip(stacks, self._shape, strict=True)]
                for k in range(self._count)
            )
            total = np.reshape(sum(along_axes(one, u) for one in factors), (tiles, _TILE, size))
            return total.mT[self._points]
        rows = u.reshape(stacks[0].shape[1], -1)
        padded, sums = np.pad(rows, ((0, 0), (0, -len(rows.T) % _TILE))), np.zeros((tiles, size, _TILE))
        axes = (
            _Stack(
                count,
                stack.shape[1],
                *(part.ctypes.data for part in (stack.indptr, stack.indices, stack.data)),
            )
            for count, stack in zip(self._shape, stacks, strict=True)
        )
        shared = len(stacks), (_Stack * len(stacks))(*axes), self._count, padded, len(rows.T)

        def work(share: slice) -> None:
            room = np.empty(2 * _TILE * len(padded.T))
            self.library.add_products(*shared, share.start, len(sums[share]), sums[share], size * _TILE, room)

        compiled.in_shares(work, tiles, self.threads)
        return sums[self._points]
