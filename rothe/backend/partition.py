"""How the ranks divide a space. Each has a run of the cells and a run of the nodes, in the space's order.

A *vector* is the values at this rank's own nodes. Every method that takes one is collective.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from levysde.support import ranks
from levysde.support.arrays import Array, Indices
from rothe.fem.space import Space, along_axes


class Halo:
    """Links the entries of a divided vector with the places, such as (cell, node), at which they are used.

    `indices` names the entry for each of this rank's places, or is negative for none. Rank r owns the
    entries from `starts[r]` up to `starts[r + 1]`. DOLFINx exchanges those of other ranks, the ghosts.
    """

    def __init__(self, indices: Indices, starts: Indices, comm: ranks.Comm) -> None:
        self.indices, self.starts, self.comm = indices, starts, comm
        first, last = starts[ranks.rank(comm) :][:2].tolist()
        self.size, foreign = last - first, (indices >= last) | ((indices >= 0) & (indices < first))
        ghosts, places = np.unique(indices[foreign], return_inverse=True)
        self._none = self.size + len(ghosts)
        self._local = np.where(indices < 0, self._none, indices - first)
        self._local[foreign] = self.size + places
        self._ghosted: Any = None
        if comm is not None:
            from rothe.backend.ghosts import GhostedVector

            self._ghosted = GhostedVector(
                comm, self.size, ghosts, np.searchsorted(starts[1:], ghosts, "right")
            )

    def read(self, u: Array) -> Array:
        """The vector's entry at each place, or 0."""
        return np.concatenate([self._ghosted.with_ghosts(u) if self._ghosted else u, [0]])[self._local]

    def collect(self, parts: Array) -> Array:
        """The vector in which each entry is the sum over its places, on all ranks."""
        sums = np.bincount(self._local.ravel(), parts.ravel(), self._none + 1)[:-1].astype(float, copy=False)
        return self._ghosted.added(sums) if self._ghosted else sums


class Partition:
    """This rank's share of a space: its `cells`, and the `rows` of a whole vector that it owns."""

    def __init__(self, space: Space, comm: ranks.Comm = None) -> None:
        self.space, self.comm, own = space, comm, ranks.rank(comm)
        self._first_cells = -(-space.cells * np.arange(ranks.size(comm) + 1) // ranks.size(comm))
        self.cells = np.arange(*self._first_cells[own : own + 2])
        used = self._first_cells < space.cells
        self._starts = np.where(used, space.dofs(self._first_cells * used)[:, 0], space.size)
        self.rows = slice(*self._starts[own : own + 2].tolist())
        self.size: int = self.rows.stop - self.rows.start

    @cached_property
    def nodes(self) -> Array:
        """The own nodes, with axes (state, node)."""
        places = np.unravel_index(np.arange(self.rows.start, self.rows.stop), self.space.shape)
        return np.array([self.space.axis_nodes(axis)[i] for axis, i in enumerate(places)])

    @cached_property
    def widths(self) -> Array:
        """Those of the own cells, with axes (state, cell)."""
        return self.space.sizes(self.cells)

    @cached_property
    def volumes(self) -> Array:
        return self.widths.prod(0)

    @cached_property
    def node_halo(self) -> Halo:
        return self.halo(slice(None))

    def halo(self, nodes: Indices | slice) -> Halo:
        """For places (cell, one of those nodes of a cell)."""
        return Halo(self.space.dofs(self.cells)[:, nodes], self._starts, self.comm)

    @cached_property
    def face_halo(self) -> Halo:
        """For places (cell, face, node of the face). The two cells of an inner face share its entries.

        The faces are the low and the high one of each axis in turn. A cell owns its low ones.
        """
        space, count = self.space, (self.space.degree + 1) ** (self.space.states - 1)
        faces = []
        for axis, i in enumerate(space.index(self.cells)):
            above = self.cells + np.prod(space.grid[axis + 1 :], dtype=int)
            faces += [np.where(i > 0, space.states * self.cells + axis, -1)]
            faces += [np.where(i + 1 < space.grid[axis], space.states * above + axis, -1)]
        indices = count * np.transpose(faces)[..., None] + np.arange(count)
        return Halo(indices, self._first_cells * space.states * count, self.comm)

    def in_cells(self, u: Array) -> Array:
        """A vector's values with axes (own cell, node)."""
        return self.node_halo.read(u)

    def collect(self, parts: Array) -> Array:
        """The vector of the sums at each node, of parts with axes (own cell, node)."""
        return self.node_halo.collect(parts)

    def local_size(self, u: Array) -> Array:
        """At each node the mean, over its cells, of the largest |u| in the cell."""
        in_cells = np.abs(self.in_cells(u))
        sizes = self.collect(np.broadcast_to(in_cells.max(1, keepdims=True), in_cells.shape))
        return sizes / self.collect(np.ones(in_cells.shape))

    def cell_masses(self, in_cells: Array) -> Array:
        """∫ u v over each cell for each of its basis functions v."""
        return in_cells @ self.space.reference.mass * self.volumes[:, None]

    def apply_mass(self, u: Array) -> Array:
        """The vector of ∫ u v for each basis function v. A whole one is quicker by the axes' own matrices."""
        if self.comm is None:
            return along_axes(self.space.masses, u)
        return self.collect(self.cell_masses(self.in_cells(u)))

    def load(self, values: Array) -> Array:
        """The vector of ∫ g v for each basis function v, from g at the own cells' quadrature points."""
        reference = self.space.reference
        weighted = values.reshape(-1, len(reference.weights)) * reference.weights
        return self.collect(weighted @ reference.values * self.volumes[:, None])

    def whole(self, u: Array) -> Array:
        """A vector's values at all nodes."""
        if self.comm is None:
            return u
        whole = np.empty(self.space.size)
        self.comm.Allgatherv(np.ascontiguousarray(u), [whole, np.diff(self._starts)])
        return whole

    def _reduced(self, x: Any, operation: str) -> Any:
        if self.comm is None:
            return x
        from mpi4py import MPI

        result = np.array(x, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, result, getattr(MPI, operation))
        return result[()]

    def sum(self, x: Any) -> Any:
        """The sum of a number or an array over the ranks."""
        return self._reduced(x, "SUM")

    def max(self, x: Any) -> Any:
        """The largest of a number, or of each entry of an array, over the ranks."""
        return self._reduced(x, "MAX")

    def norm(self, u: Array) -> float:
        """The Euclidean norm of a vector."""
        return float(self.sum(u @ u)) ** 0.5

    def largest(self, u: Array) -> float:
        """The largest magnitude in a vector; infinite if any entry is undefined."""
        size = float(np.abs(u).max(initial=0))
        return float(self.max(math.inf if math.isnan(size) else size))

    def anywhere(self, condition: Any) -> bool:
        """Whether it holds on any rank."""
        return bool(self.max(condition))
