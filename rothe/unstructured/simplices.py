"""Lagrange elements on intervals or triangles, as plain arrays. Places x have the axes (..., state)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices

INSET = 1e-9  # of a cell: a coefficient that jumps at a face is read from each side
OUTSIDE = -1  # the cell of a place that is in none


@dataclass(frozen=True, eq=False)
class Simplices:
    """A whole mesh, of which this rank has the cells `own`, and a space of `size` functions on it.

    `vertices` has the axes (cell, vertex, state), and `dofs` the axes (cell, node of Basix's `element`).
    Face k of a cell is the one opposite vertex k.
    """

    vertices: Array
    dofs: Indices
    own: Indices
    element: Any
    size: int

    @property
    def states(self) -> int:
        return self.vertices.shape[2]

    @property
    def degree(self) -> int:
        return self.element.degree

    @cached_property
    def gradients(self) -> Array:
        """Of the barycentric coordinates, with the axes of `vertices`. Each is an inward normal."""
        inverse = np.linalg.inv(self.vertices[:, 1:] - self.vertices[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-inverse.sum(1, keepdims=True), inverse], axis=1)

    @cached_property
    def volumes(self) -> Array:
        return np.abs(np.linalg.det(self.gradients[:, 1:])) ** -1 / math.factorial(self.states)

    @cached_property
    def centres(self) -> Array:
        return self.vertices.mean(1)

    @cached_property
    def radii(self) -> Array:
        """Of balls about the `centres` that hold the cells."""
        return np.linalg.norm(self.vertices - self.centres[:, None], axis=2).max(1)

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Barycentric points and weights of sum 1, exact for two basis functions and a quadratic."""
        points, weights = basix.make_quadrature(self.element.cell_type, 2 * self.degree + 2)
        return np.column_stack([1 - points.sum(1), points]), weights / weights.sum()

    @cached_property
    def _numbered(self) -> tuple[Array, Indices]:
        """The distinct vertices, and each cell's numbers among them."""
        places, numbers = np.unique(self.vertices.reshape(-1, self.states), axis=0, return_inverse=True)
        return places, numbers.reshape(len(self.vertices), -1)

    @cached_property
    def neighbours(self) -> Indices:
        """The cell behind each face, or `OUTSIDE`, with axes (cell, face)."""
        places, numbers = self._numbered
        faces = np.stack([np.sort(np.delete(numbers, k, axis=1)) for k in range(self.states + 1)], axis=1)
        keys = (faces[..., 0] * len(places) + faces[..., -1]).ravel()
        order, found = keys.argsort(), np.full(len(keys), OUTSIDE)
        shared = np.diff(keys[order]) == 0
        one, other = order[:-1][shared], order[1:][shared]
        found[one], found[other] = other // (self.states + 1), one // (self.states + 1)
        return found.reshape(numbers.shape)

    @cached_property
    def locate(self) -> Callable[[Array], Indices]:
        """The function that gives the cell of each finite place, or `OUTSIDE`."""
        if self.states == 2:
            from matplotlib.tri import Triangulation

            places, numbers = self._numbered
            finder = Triangulation(places[:, 0], places[:, 1], numbers).get_trifinder()
            return lambda x: np.asarray(finder(x[..., 0], x[..., 1]), dtype=int)
        order = self.centres[:, 0].argsort()
        low, high = np.sort(self.vertices[order, :, 0]).T

        def on_the_line(x: Array) -> Indices:
            k = np.searchsorted(low[1:], x[..., 0], side="right")
            return np.where((low[k] <= x[..., 0]) & (x[..., 0] <= high[k]), order[k], OUTSIDE)

        return on_the_line

    def slopes(self, cells: Indices, directions: Array) -> Array:
        """The barycentric coordinates' change along directions with axes (cell, ..., state)."""
        flat = directions.reshape(len(cells), math.prod(directions.shape[1:-1]), self.states)
        return (flat @ self.gradients[cells].transpose(0, 2, 1)).reshape(
            *directions.shape[:-1], self.states + 1
        )

    def barycentric(self, cells: Indices, x: Array) -> Array:
        """The coordinates in those cells of places with axes (cell, ..., state)."""
        found = self.slopes(cells, x - np.expand_dims(self.vertices[cells, 0], tuple(range(1, x.ndim - 1))))
        found[..., 0] += 1
        return found

    def basis(self, barycentric: Array) -> Array:
        """A cell's polynomials, with axes (..., node), also beyond the cell."""
        points = np.ascontiguousarray(barycentric[..., 1:]).reshape(-1, self.states)
        table = self.element.tabulate(0, points) if len(points) else np.zeros(0)
        return table.reshape(*barycentric.shape[:-1], self.element.dim)

    def taylor(self, cells: Indices, x: Array, directions: Array) -> Array:
        """The cells' polynomials at x + s·direction in powers of s, with axes (power, cell, node).

        They are interpolated at Chebyshev's points on a piece of that line about as long as the cell.
        """
        slopes, powers = self.slopes(cells, directions), np.arange(self.degree + 1)
        pace = np.abs(slopes).max(1, keepdims=True) + 1e-300
        s = np.polynomial.chebyshev.chebpts1(self.degree + 1) / 2
        values = self.basis(self.barycentric(cells, x) + s[:, None, None] * slopes / pace)
        return np.tensordot(np.linalg.inv(s[:, None] ** powers), values, 1) * pace ** powers[:, None, None]

    def rows(self, cells: Indices, values: Array, owners: Indices | None = None, count: int = 0) -> csr_array:
        """A functional for each cell from its factors on the cell's nodes, or `count` sums of them.

        `owners` then has the rising number of the sum to which each belongs.
        """
        starts = (
            np.arange(len(cells) + 1) if owners is None else np.searchsorted(owners, np.arange(count + 1))
        )
        data = values.ravel(), self.dofs[cells].ravel(), starts * self.element.dim
        return csr_array(data, shape=(len(starts) - 1, self.size))

    def tests(self, cells: Indices, values: Array) -> csr_array:
        """The transpose of `rows`. Times the rows of the trial functions, it gives a matrix."""
        return self.rows(cells, values).T.tocsr()

    def behind(self, cells: Indices, faces: Indices, x: Array, directions: Array) -> list[csr_array]:
        """The `rows` of each power of `taylor` at places on faces, in the cell behind. They are 0 outside."""
        others = self.neighbours[cells, faces]
        inner = np.flatnonzero(others != OUTSIDE)
        powers = self.taylor(others[inner], x[inner], directions[inner])
        return [self.rows(others[inner], values, inner, len(cells)) for values in powers]
