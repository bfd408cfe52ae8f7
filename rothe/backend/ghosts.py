"""DOLFINx's divided vector, which also holds copies of some entries of other ranks: its ghosts."""

import numpy as np

from levysde.support.arrays import Array, Indices
from levysde.support.ranks import Comm
from rothe.backend.startup import dolfinx


class GhostedVector:
    """With that many own entries, and the `ghosts` of those `owners`."""

    def __init__(self, comm: Comm, size: int, ghosts: Indices, owners: Indices) -> None:
        layout = dolfinx.common.IndexMap(comm, size, ghosts.astype(np.int64), owners.astype(np.int32), 0)
        self._vector, self._size = dolfinx.la.vector(layout), size

    def with_ghosts(self, own: Array) -> Array:
        """The own entries, and then the ghosts as their owners have them. The next call overwrites it."""
        self._vector.array[: self._size] = own
        self._vector.scatter_forward()
        return self._vector.array

    def added(self, entries: Array) -> Array:
        """The own entries, plus what other ranks have in their ghosts of them."""
        self._vector.array[:] = entries
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._vector.array[: self._size].copy()
