"""Continuous piecewise polynomials on a tensor-product mesh, numbered lexicographically."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpbsv
from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices, Mask
from rothe.fem.element import Element, element
from rothe.fem.lattice import nearest
from rothe.fem.reference import ReferenceCell, reference_cell

_SHORT = 150  # nodes on an axis, up to which a product with a dense matrix is quicker than with a sparse one


def outer(parts: Sequence[NDArray[Any]], combine: np.ufunc = np.multiply) -> NDArray[Any]:
    """Row by row, the outer product of one array (row, entry) for each axis."""
    result = parts[0]
    for part in parts[1:]:
        shape = len(part), result.shape[1] * part.shape[1]
        result = combine(result[:, :, None], part[:, None, :]).reshape(shape)
    return result


def grid_points(parts: Sequence[Array]) -> Array:
    """Row by row, all combinations of one coordinate for each axis, with axes (state, row, point)."""
    ones = [np.ones_like(part) for part in parts]
    return np.array([outer([*ones[:k], part, *ones[k + 1 :]]) for k, part in enumerate(parts)])


def along_axes(matrices: Sequence[csr_array | Array], u: Array) -> Array:
    """The Kronecker product of one matrix for each axis, times values on a grid in lexicographic order."""
    for matrix in matrices:
        u = (matrix @ u.reshape(matrix.shape[1], -1)).T
    return u.ravel()


class Space:
    """Elements of one degree between the vertices `edges[k]` along each axis k.

    A function in it is the flat array of its values at the nodes. Cells are named by flat indices.
    `box` is the domain, with axes (state, low or high). `derivatives` lists those up to the second, each
    as the axes along which it is taken; a local operator is given by its factors on them.
    Along an axis that has `sites`, each node and quadrature point stands for the nearest of them.
    """

    def __init__(self, edges: Sequence[Array], degree: int, sites: Sequence[Array | None] = ()) -> None:
        self.sites = tuple(sites) or (None,) * len(edges)
        self.edges, self.degree, self.states = tuple(edges), degree, len(edges)
        self.widths = tuple(np.diff(vertices) for vertices in edges)
        self.grid = tuple(len(widths) for widths in self.widths)
        self.shape = tuple(degree * cells + 1 for cells in self.grid)
        self.cells, self.size = math.prod(self.grid), math.prod(self.shape)
        self.box = np.array([vertices[[0, -1]] for vertices in edges])
        self.derivatives = [axes for k in range(3) for axes in product(range(self.states), repeat=k)]

    @property
    def element(self) -> Element:
        return element(self.degree)

    @property
    def reference(self) -> ReferenceCell:
        return reference_cell(self.states, self.degree)

    def line(self, axis: int) -> "Space":
        """The space of one state along that axis."""
        return Space([self.edges[axis]], self.degree)

    def contains(self, y: Array) -> Mask:
        return np.logical_and.reduce([(e[0] <= x) & (x <= e[-1]) for e, x in zip(self.edges, y, strict=True)])

    def snapped(self, axis: int, x: Array) -> Array:
        """The values that those places along an axis stand for."""
        return x if (sites := self.sites[axis]) is None else nearest(sites, x)

    def axis_points(self, axis: int, t: Array) -> Array:
        """The images of reference points in every cell along one axis, with axes (cell, point)."""
        return self.snapped(axis, self.edges[axis][:-1, None] + self.widths[axis][:, None] * t)

    def axis_nodes(self, axis: int) -> Array:
        return np.append(
            self.axis_points(axis, self.element.nodes[:-1]), self.snapped(axis, self.edges[axis][-1:])
        )

    @property
    def nodes(self) -> Array:
        """With axes (state, node)."""
        return grid_points([self.axis_nodes(k)[None] for k in range(self.states)])[:, 0]

    def index(self, cells: Indices) -> tuple[Indices, ...]:
        """Each cell's place along each axis."""
        return np.unravel_index(cells, self.grid)

    def sizes(self, cells: Indices) -> Array:
        """The cells' widths, with axes (state, cell)."""
        return np.array([widths[i] for widths, i in zip(self.widths, self.index(cells), strict=True)])

    def points(self, cells: Indices) -> Array:
        """The quadrature points, with axes (state, cell, point)."""
        t = self.element.rule[0]
        return grid_points([self.axis_points(k, t)[i] for k, i in enumerate(self.index(cells))])

    def point_places(self, cells: Indices) -> Indices:
        """Each quadrature point's rank among those along each axis, with axes (state, cell, point)."""
        count = len(self.element.rule[0])
        return grid_points([count * i[:, None] + np.arange(float(count)) for i in self.index(cells)]).astype(
            int
        )

    def point_numbers(self, cells: Indices) -> Indices:
        """Each quadrature point's place in the lexicographic order of all, with axes (cell, point)."""
        counts = [len(self.element.rule[0]) * cells for cells in self.grid]
        return np.ravel_multi_index(tuple(self.point_places(cells)), counts)

    def weights(self, cells: Indices) -> Array:
        """The quadrature weights, with axes (cell, point)."""
        return np.outer(self.sizes(cells).prod(0), self.reference.weights)

    def _columns(self, index: Sequence[Indices], counts: Sequence[int]) -> Indices:
        strides = [math.prod(self.shape[k + 1 :]) for k in range(self.states)]
        parts = zip(index, counts, strides, strict=True)
        return outer([(self.degree * i[:, None] + np.arange(n)) * s for i, n, s in parts], np.add).astype(int)

    def dofs(self, cells: Indices) -> Indices:
        """The nodes of each cell, with axes (cell, node)."""
        return self._columns(self.index(cells), [self.degree + 1] * self.states)

    def rows(self, index: Sequence[Indices], values: Sequence[Array]) -> csr_array:
        """Tensor-product functionals: along axis k, `values[k]` from the first node of cell `index[k]` on."""
        columns = self._columns(index, [part.shape[1] for part in values])
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        return csr_array((outer(values).ravel(), columns.ravel(), starts), shape=(len(columns), self.size))

    def locate(self, axis: int, x: Array) -> Indices:
        """The cell along an axis that holds x, or the nearest one."""
        return np.searchsorted(self.edges[axis][1:-1], x, side="right")

    def widths_at(self, y: Array) -> Array:
        """The widths of the cells that hold the states y, with the axes of y."""
        return np.array([self.widths[k][self.locate(k, x)] for k, x in enumerate(y)])

    def evaluation_matrix(self, y: Array) -> csr_array:
        """The matrix that evaluates a function at y, with axes (state, point). It is 0 outside."""
        index = [self.locate(k, x) for k, x in enumerate(y)]
        local = [(y[k] - self.edges[k][i]) / self.widths[k][i] for k, i in enumerate(index)]
        values = [self.element.tabulate(t.clip(0, 1))[0] for t in local]
        values[0] *= self.contains(y)[:, None]
        return self.rows(index, values)

    def in_cells(self, table: Array, cells: Indices | None = None) -> csr_array:
        """The matrix that applies a table with axes (row, node) in each of the cells; by default in all."""
        dofs = self.dofs(np.arange(self.cells) if cells is None else cells)
        values, columns = (part.ravel() for part in np.broadcast_arrays(table, dofs[:, None]))
        starts = np.arange(0, len(values) + 1, len(table.T))
        return csr_array((values, columns, starts), shape=(len(starts) - 1, self.size))

    def at_points(self, cells: Indices | None = None) -> csr_array:
        """The matrix that evaluates a function at the cells' quadrature points."""
        return self.in_cells(self.reference.values, cells)

    @cached_property
    def masses(self) -> list[csr_array | Array]:
        """The mass matrix of each axis. That of a short one is dense."""
        masses: list[csr_array | Array] = []
        for widths, size in zip(self.widths, self.shape, strict=True):
            dofs = self.degree * np.arange(len(widths))[:, None] + np.arange(self.degree + 1)
            entries, blocks = (
                (size * dofs[:, :, None] + dofs[:, None, :]).ravel(),
                np.outer(widths, self.element.mass).ravel(),
            )
            if size <= _SHORT:
                masses.append(np.bincount(entries, blocks, size**2).reshape(size, size).astype(float))
            else:
                masses.append(csr_array((blocks, np.divmod(entries, size))))
        return masses

    def project(self, load: Array) -> Array:
        """The u with that load ∫ u v on the basis functions v, by a banded Cholesky solve on each axis."""
        p, u = self.degree, load
        diagonals = np.array([np.append(self.element.mass.diagonal(-k), np.zeros(k)) for k in range(p + 1)])
        for widths, size in zip(self.widths, self.shape, strict=True):
            bands = np.zeros((p + 1, size))
            bands[:, :-1] = (diagonals[:, None, :p] * widths[:, None]).reshape(p + 1, -1)
            bands[0, p::p] += diagonals[0, p] * widths
            u = dpbsv(bands, u.reshape(size, -1), lower=True)[1].T
        return u.ravel()
