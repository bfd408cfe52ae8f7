"""The table of a guide's residual, and what it says of the values that paths may miss."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from levysde.support.arrays import Array
from montecarlo.guide.pieces import Pieces

SAFETY = 3.0  # on a probed chance or error: a bin of the pilot, or three probes, are that uncertain


@dataclass(frozen=True, eq=False)
class ResidualTable:
    """What paths read.

    Attributes:
        centres: the guide at the points, with axes (output, point).
        sizes: the most that a path which stayed at a node would add up, with axes (*cell, *node).
        chances: about how often a reading is nearest to that node.
        bias: a bound on the error from interpolating the residual, and from its box.
        layer_biases: those at singular boundaries, for the coarsest steps and for each halving of them.
    """

    pieces: Pieces
    centres: Array
    sizes: Array
    chances: Array
    bias: float
    layer_biases: Array

    @property
    def mean_size(self) -> float:
        """A bound on the mean size of a path's sum."""
        return SAFETY * float((self.sizes * self.chances).sum())

    @cached_property
    def _largest_first(self) -> tuple[Array, Array]:
        order = np.argsort(-self.sizes, axis=None, kind="stable")
        return self.sizes.ravel()[order], SAFETY * self.chances.ravel()[order].cumsum()

    def unseen(self, chance: float) -> float:
        """The mean of the largest sizes that together have that chance: their expected shortfall."""
        sizes, chances = self._largest_first
        return float((sizes * np.diff(np.minimum(chances / chance, 1), prepend=0)).sum())

    def profile(self) -> tuple[tuple[Array, ...], ...]:
        """Along each axis the edges, each cell's mean size over the paths in it, and its chance."""
        slabs = [
            [
                np.moveaxis(x, axis, 0).reshape(len(edges) - 1, -1).sum(1)
                for x in (self.sizes * self.chances, self.chances)
            ]
            for axis, edges in enumerate(self.pieces.edges)
        ]
        sizes = tuple(total / np.maximum(chance, 1e-300) for total, chance in slabs)
        return self.pieces.edges, sizes, tuple(chance for _, chance in slabs)
