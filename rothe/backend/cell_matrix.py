"""A matrix on a space, kept cell by cell, so that it is divided as the cells are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from levysde.support.arrays import Array
from rothe.backend.partition import Partition

_ENTRIES = 1 << 17  # of a dense matrix that fit into the processor's cache


@dataclass(frozen=True, eq=False)
class CellMatrix:
    """The sum of these parts, for this rank's cells.

    Attributes:
        blocks: each cell's own matrix, with axes (cell, test node, trial node).
        penalties: for each face the matrix W of a term -[v']ᵀW[u'] in the jumps of the normal slope, with
            axes (cell, face, test node, trial node). It is None if there is no such term on any rank.
        couplings: a row for each (cell, node), with a column for every node of the space; or None.
        dense: a whole matrix, on one rank alone; or None.
        mass: the factor on the mass matrix.

    With the mean μ of the two slopes at a face, the penalty is the sum of -2 v'ᵀW (u' - μ) over its two
    cells. So a cell meets its neighbours only through the values and the mean slopes on its faces.
    """

    partition: Partition
    blocks: Array
    penalties: Array | None = None
    couplings: csr_array | None = None
    dense: Array | None = None
    mass: float = 0.0

    @cached_property
    def face_widths(self) -> Array:
        """Each cell's width across each of its faces, with axes (cell, face, 1)."""
        return np.repeat(self.partition.widths.T, 2, axis=1)[..., None]

    def slopes(self, in_cells: Array, table: Array) -> Array:
        """With axes (cell, face, node of the face), by the reference cell's table of them."""
        return np.tensordot(in_cells, table, (1, 2)) / self.face_widths

    def __matmul__(self, u: Array) -> Array:
        partition, x = self.partition, self.partition.in_cells(u)
        parts = (self.blocks @ x[..., None])[..., 0]
        if self.mass:
            parts += self.mass * partition.cell_masses(x)
        if self.penalties is not None:
            table, faces = partition.space.reference.face_slopes, partition.face_halo
            slopes = self.slopes(x, table)
            kinks = 2 * slopes - faces.read(faces.collect(slopes))
            parts -= np.tensordot((self.penalties @ kinks[..., None])[..., 0] / self.face_widths, table)
        if self.couplings is not None:
            parts += (self.couplings @ partition.whole(u)).reshape(parts.shape)
        product = partition.collect(parts)
        return product if self.dense is None else product + self.dense @ u

    def row_sizes(self, units: Array) -> Array:
        """About the sum of each row's absolute entries times the units. Penalties add little to it."""
        couplings = None if self.couplings is None else abs(self.couplings)
        sizes = CellMatrix(self.partition, np.abs(self.blocks), None, couplings, None, abs(self.mass)) @ units
        if self.dense is not None:  # a few rows at a time, lest the whole matrix be copied
            parts = np.array_split(self.dense, 1 + self.dense.size // _ENTRIES)
            sizes += np.concatenate([np.abs(rows) @ units for rows in parts])
        return sizes


def combination(matrices: Sequence[CellMatrix]) -> Callable[[Array], CellMatrix]:
    """The sum of the matrices with given weights, as a function of the weights."""

    def summed(parts: list[Any]) -> Callable[[Array], Any]:
        given = [k for k, part in enumerate(parts) if part is not None]
        if not given:
            return lambda _: None
        if isinstance(parts[given[0]], csr_array):
            return lambda weights: sum(weights[k] * parts[k] for k in given)
        stack = np.array([parts[k] for k in given])
        return lambda weights: np.tensordot(weights[given], stack, 1)

    names = "blocks", "penalties", "couplings", "dense"
    sums = {name: summed([getattr(matrix, name) for matrix in matrices]) for name in names}
    return lambda weights: replace(matrices[0], **{name: part(weights) for name, part in sums.items()})
