"""The compiled loops that evaluate a function where jumps land."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from levysde.support.arrays import Array, Indices
from rothe.fem import Space
from rothe.fem.space import along_axes
from rothe.generator import compiled

_VECTOR = 4  # doubles: the loops read rows of coefficients in whole vectors


class _Axis(ctypes.Structure):
    _fields_ = (("cells", ctypes.c_ssize_t), ("edges", ctypes.c_void_p), ("scales", ctypes.c_void_p))


@cache
def _library(axes: int, degree: int) -> Any:
    """The loops for that many moved states and that degree, or None where there is no compiler."""
    if (library := compiled.load("gather.c", AXES=axes, NODES=degree + 1)) is None:
        return None
    count, array = ctypes.c_ssize_t, np.ctypeslib.ndpointer(float, flags="C")
    points, function = (
        (count, array, np.ctypeslib.ndpointer(np.intp, flags="C")),
        (_Axis * axes, array, array),
    )
    library.along_rays.argtypes = *points, count, array, array, *function
    library.at_places.argtypes = *points, ctypes.c_double, *function
    library.along_rays.restype = library.at_places.restype = None
    return library


class Gather:
    """For quadrature points that each have so many landing places, which differ along the `moved` axes alone.

    `places` ranks the points along each axis, as `Space.point_places` does. Along the other axes a function
    is read at the quadrature points once for all landings, so each axis that is not moved divides the work by
    the degree. `library` is None without a compiler, and `offsets` are the points' into the coefficients.
    """

    def __init__(
        self, space: Space, moved: Sequence[int], places: Indices, landings: int, threads: int
    ) -> None:
        self.moved, self.library, element = list(moved), _library(len(moved), space.degree), space.element
        self.threads = compiled.worthwhile(threads, places.shape[1] * landings)
        tables = [element.monomials if k in moved else element.at_rule[0] for k in range(space.states)]
        tables[moved[-1]] = np.pad(element.monomials, ((0, -len(element.monomials) % _VECTOR), (0, 0)))
        self._factors = [space.line(k).in_cells(table) for k, table in enumerate(tables)]
        self._shape = [
            n for cells, table in zip(space.grid, tables, strict=True) for n in (cells, len(table))
        ]

        still = [k for k in range(space.states) if k not in moved]
        self._order = [2 * k + j for k in still for j in (0, 1)] + [2 * k + j for j in (0, 1) for k in moved]
        sizes = [factor.shape[0] for factor in self._factors]
        self.offsets = np.zeros(places.shape[1], dtype=np.intp)
        for k in still:
            self.offsets = self.offsets * sizes[k] + places[k]
        self.offsets *= math.prod(sizes[k] for k in moved)
        self._lines = [(np.ascontiguousarray(space.edges[k], float), 2 / space.widths[k]) for k in moved]

    def function(self, u: Array) -> tuple[Any, Array]:
        """A whole vector as the loops take it: the moved axes, and its coefficients in each cell."""
        axes = (_Axis(len(scales), edges.ctypes.data, scales.ctypes.data) for edges, scales in self._lines)
        powers = along_axes(self._factors, u).reshape(self._shape).transpose(self._order)
        return (_Axis * len(self._lines))(*axes), np.ascontiguousarray(powers)

    def run(self, work: Callable[[slice], None]) -> None:
        """Do the work on shares of the points.

        They start at even points, so that each point adds its jumps in one order whatever the threads.
        """
        compiled.in_shares(work, len(self.offsets), self.threads, 2)
