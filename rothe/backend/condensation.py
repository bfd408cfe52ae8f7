"""The inverse of a `CellMatrix`, by static condensation.

The nodes inside a cell meet nothing outside it, so each cell eliminates them by a small dense solve. What
is left is the *skeleton*: the nodes on the faces, and the mean slopes on the faces that have a penalty. That
sparse system is a third of the size and a quarter of the entries in the plane, and the back end factors it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from levysde.support import ranks
from levysde.support.arrays import Array, Indices
from rothe.backend.base import SINGULAR, Backend, NotSolved
from rothe.backend.cell_matrix import CellMatrix
from rothe.backend.dense_inverse import dense_inverse
from rothe.backend.partition import Halo

_ENTRIES = 1 << 19  # of the cells' matrices at a time, which keeps the work in the processor's cache


class System(NamedTuple):
    """The matrix diag(rows)·matrix·diag(units) + diag(diagonal) + `ties`, which are among own nodes."""

    matrix: CellMatrix
    rows: Array
    units: Array
    diagonal: Array
    ties: coo_array | None = None


class _Skeleton:
    """Numbers the unknowns that are not eliminated. A rank's own are its `kept` nodes, and then its slopes.

    `halo` links them with each cell's `outer` nodes, and then with the nodes of its faces on those `sides`.
    """

    def __init__(self, matrix: CellMatrix, inner: Indices) -> None:
        partition, nodes = matrix.partition, matrix.blocks.shape[1]
        self.outer, interior = np.delete(np.arange(nodes), inner), np.zeros(matrix.blocks.shape[:2])
        interior[:, inner] = 1
        self.kept = np.flatnonzero(partition.collect(interior) == 0)
        self.sides = slopes = np.empty(0, dtype=int)
        if matrix.penalties is not None:
            faces = partition.face_halo
            penalised = np.broadcast_to(matrix.penalties.any((2, 3))[..., None], faces.indices.shape)
            slopes = np.flatnonzero(faces.collect(penalised.astype(float)))
        starts = np.cumsum([0, *ranks.on_each(partition.comm, lambda: len(self.kept) + len(slopes))])
        first, self.numbers = starts[ranks.rank(partition.comm)], np.zeros(partition.size)
        self.numbers[self.kept] = first + np.arange(len(self.kept))
        indices = [partition.in_cells(self.numbers)[:, self.outer]]
        if matrix.penalties is not None:
            from_one = np.zeros(faces.size)
            from_one[slopes] = first + len(self.kept) + np.arange(len(slopes)) + 1
            on_faces = faces.read(from_one) - 1
            self.sides = np.flatnonzero((on_faces >= 0).any((0, 2)))
            indices += [on_faces[:, side] for side in self.sides]
        self.halo = Halo(np.hstack(indices).astype(int), starts, partition.comm)


class _CellSystems:
    """Each cell's part of a system, in its nodes and then in the mean slopes on some of its sides."""

    def __init__(self, system: System, sides: Indices) -> None:
        self.matrix, self.sides, partition = system.matrix, sides, system.matrix.partition
        self.reference = partition.space.reference
        self.rows, self.units = partition.in_cells(system.rows), partition.in_cells(system.units)
        self.diagonal = partition.in_cells(system.diagonal / partition.collect(np.ones(self.rows.shape)))
        if self.matrix.penalties is not None:
            sizes = self.matrix.slopes(self.units, np.abs(self.reference.face_slopes))
            sizes = partition.face_halo.read(partition.face_halo.collect(sizes))
            sizes = np.where(sizes > 0, sizes, 1)[:, sides].reshape(len(sizes), len(sides) * sizes.shape[2])
            self.rows, self.units = np.hstack([self.rows, 1 / sizes]), np.hstack([self.units, sizes])

    def __getitem__(self, cells: slice) -> Array:
        matrix, blocks, size = self.matrix, self.matrix.blocks[cells], self.rows.shape[1]
        nodes, parts = blocks.shape[1], np.zeros((len(blocks), size, size))
        own = parts[:, :nodes, :nodes]
        own += blocks + (matrix.mass * matrix.partition.volumes[cells, None, None]) * self.reference.mass
        for k, side in enumerate(self.sides):
            assert matrix.penalties is not None
            slopes = self.reference.face_slopes[side] / matrix.face_widths[cells, side, None]
            count = slopes.shape[1]
            means = slice(nodes + k * count, nodes + (k + 1) * count)
            parts[:, :nodes, means] = pull = 2 * slopes.mT @ matrix.penalties[cells, side]
            own -= pull @ slopes
            parts[:, means, :nodes], parts[:, means, means] = -slopes, np.eye(count)
        parts *= self.rows[cells, :, None]
        parts *= self.units[cells, None, :]
        own[:, np.arange(nodes), np.arange(nodes)] += self.diagonal[cells]
        return parts


class Factors:
    """Solves a system for any number of loads.

    Nothing is eliminated where the insides of cells are coupled. Nor is anything with one state, whose
    whole matrix is cheap, and gains from pivoting between the cells.
    """

    def __init__(self, backend: Backend, system: System) -> None:
        matrix, partition = system.matrix, backend.partition
        condenses = partition.space.states > 1 and matrix.couplings is None
        self._inner = partition.space.reference.interior[: None if condenses else 0]
        self._skeleton = skeleton = _Skeleton(matrix, self._inner)
        self._interiors = partition.halo(self._inner) if condenses else None
        cells = _CellSystems(system, skeleton.sides)

        def share() -> coo_array:  # built as an argument, so that the back end can free it before it factors
            return _share(system, skeleton, cells, self._eliminate(cells))

        if matrix.dense is None:
            self._solve = backend.inverse(share().tocsr(), skeleton.halo.starts)
        else:
            self._solve = dense_inverse(_with_dense(system, matrix.dense, share()), len(matrix.dense))

    def _eliminate(self, cells: _CellSystems) -> Array:
        """The cells' Schur complements. Keeps what condenses a load and restores the insides."""
        (count, size), inner = cells.rows.shape, self._inner
        if self._interiors is None:
            return cells[:]
        outer, singular = np.delete(np.arange(size), inner), False
        self._inverses = np.empty((count, len(inner), len(inner)))
        self._lower, self._upper = (
            np.empty((count, len(outer), len(inner))),
            np.empty((count, len(inner), len(outer))),
        )
        complements, step = np.empty((count, len(outer), len(outer))), 1 + _ENTRIES // size**2
        for some in (slice(first, first + step) for first in range(0, count, step)):
            parts = cells[some]
            inside, outside = parts[:, inner], parts[:, outer]
            try:
                self._inverses[some] = np.linalg.inv(inside.take(inner, 2))
            except np.linalg.LinAlgError:
                singular = True
                break
            self._lower[some], self._upper[some] = (
                outside.take(inner, 2),
                self._inverses[some] @ inside.take(outer, 2),
            )
            complements[some] = outside.take(outer, 2) - self._lower[some] @ self._upper[some]
        if cells.matrix.partition.anywhere(singular):
            raise NotSolved(SINGULAR)
        return complements

    def __call__(self, load: Array) -> Array:
        kept, halo = self._skeleton.kept, self._skeleton.halo
        condensed = np.zeros(halo.size)
        if self._interiors is None:
            condensed[: len(load)] = load
            return self._solve(condensed)[: len(load)]
        condensed[: len(kept)] = load[kept]
        inside = self._inverses @ self._interiors.read(load)[..., None]
        outside = self._solve(condensed - halo.collect(self._lower @ inside))
        u = self._interiors.collect(inside - self._upper @ halo.read(outside)[..., None])
        u[kept] = outside[: len(kept)]
        return u


def _share(system: System, skeleton: _Skeleton, cells: _CellSystems, complements: Array) -> coo_array:
    """This rank's share of the skeleton's matrix."""
    matrix, indices = system.matrix, skeleton.halo.indices.astype(np.int32)
    used = (indices >= 0)[:, :, None] & (indices >= 0)[:, None, :]
    rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
    entries = [(complements[used], rows[used], columns[used])]
    if matrix.couplings is not None:
        links, nodes, whole = matrix.couplings.tocoo(), matrix.blocks.shape[1], matrix.partition.whole
        values = cells.rows[:, :nodes].ravel()[links.row] * links.data * whole(system.units)[links.col]
        entries.append((values, indices[:, :nodes].ravel()[links.row], whole(skeleton.numbers)[links.col]))
    if (ties := system.ties) is not None:
        entries.append((ties.data, skeleton.numbers[ties.row], skeleton.numbers[ties.col]))
    values, *places = entries[0] if len(entries) == 1 else map(np.concatenate, zip(*entries, strict=True))
    places = [part.astype(np.int32, copy=False) for part in places]
    return coo_array((values, places), shape=(skeleton.halo.starts[-1],) * 2)


def _with_dense(system: System, dense: Array, sparse: coo_array) -> Array:
    """The sparse matrix plus the system's dense part, with no other array of that size."""
    matrix = np.zeros(sparse.shape)
    corner = np.multiply(dense, system.units, out=matrix[: len(dense), : len(dense)])
    corner *= system.rows[:, None]
    np.add.at(matrix, (sparse.row, sparse.col), sparse.data)
    return matrix
