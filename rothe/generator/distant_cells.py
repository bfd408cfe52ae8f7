"""Jumps into distant cells, by panel clustering.

The cells of a line are halved again and again into clusters. Seen from a point x, the density of the jumps
into a distant cluster is smooth, and is replaced by its interpolant at a few Gauss nodes y_j:

    ∫ u(y) k(x, y) dy ≈ Σ_j k(x, y_j) ∫ u(y) L_j(y) dy,    k(x, y) = ν((y - x)/a) / |a|,

with Lagrange's polynomials L_j. The integrals on the right do not depend on x. So a point reads the density
some tens of times for each doubling of the cells, and the rest is a product of matrices.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from levysde.drivers.measure import JumpSide
from levysde.support.arrays import Array, Indices, Mask
from levysde.support.quadrature import lagrange_basis, unit_rule
from rothe.fem import Space
from rothe.fem.load import joined

_LEAF = 8  # cells: a smaller cluster saves less than it costs to visit
_MOST_NODES = 20  # of an interpolant: 5.8^-20 is rounding
_FEW_CELLS = 64  # on a line: clusters would save nothing


class Clusters:
    """Runs of neighbouring cells on a line, each named by its first cell and the one after its last.

    A cluster is distant if the jumps into it span at most one panel of the measure. At worst that is an
    octave under a power law, on which each node of the interpolant gains a factor of 5.8. There are
    8 + 4·order nodes, which are as accurate as the Gauss rule of half as many that the near cells get.
    """

    def __init__(self, space: Space, order: int) -> None:
        self.space, self._count = space, min(8 + 4 * order, _MOST_NODES)
        self.rule = cache(self._rule)

    def _rule(self, first: int, last: int) -> tuple[Array, Array, Array]:
        """The nodes y_j and their weights, and ∫ u L_j over the weight with axes (j, basis function u)."""
        space, p, (nodes, weights) = self.space, self.space.degree, unit_rule(self._count)
        (t, w), widths = unit_rule((self._count + p + 1) // 2), space.widths[0][first:last, None]
        start, end = space.edges[0][[first, last]]
        places = (space.edges[0][first:last, None] - start + widths * t) / (end - start)
        shares = lagrange_basis(self._count, places) * (widths / (end - start) * w) / weights[:, None, None]
        moments = joined(shares @ space.element.tabulate(t)[0])
        return start + (end - start) * nodes, (end - start) * weights, moments

    def cover(
        self, side: JumpSide, x: Array, stride: Array, least: Array
    ) -> Iterator[tuple[int, int, Indices, bool]]:
        """Clusters, each with some of the points x and with whether it is distant from those.

        A jump of size z leads to x + stride·z. The clusters of a point do not overlap, and hold all the
        places that its jumps above the size `least` lead to.
        """
        vertices, cells = self.space.edges[0], self.space.cells
        if cells <= _FEW_CELLS:
            yield 0, cells, np.arange(len(x)), False
            return
        waiting, panels = [(0, cells, np.arange(len(x)))], _Panels(side)
        while waiting:
            first, last, points = waiting.pop()
            low, high = np.sort((vertices[[first, last], None] - x[points]) / stride[points], axis=0)
            distant = (low >= least[points]) & panels.span_one(low, high)
            if distant.any():
                yield first, last, points[distant], True
            points, middle = (
                points[~distant & (high > least[points]) & (low < side.edges[-1])],
                (first + last) // 2,
            )
            if len(points) and last - first <= _LEAF:
                yield first, last, points, False
            elif len(points):
                waiting += [(first, middle, points), (middle, last, points)]


class _Panels:
    """Counts panels. The density may break at some edges, and at z = 1 the compensation ends."""

    def __init__(self, side: JumpSide) -> None:
        self._edges, self._breaks = side.edges, np.union1d(side.edges[~side.seamless], 1.0)

    def span_one(self, low: Array, high: Array) -> Mask:
        """Whether the sizes from low to high cover no more than the length of a panel, and no break."""
        start, end = np.interp([low, high], self._edges, np.arange(len(self._edges)))
        unbroken = self._breaks.searchsorted(low, side="right") == self._breaks.searchsorted(high)
        return (end - start <= 1) & unbroken & (high <= self._edges[-1])
