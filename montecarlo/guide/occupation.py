"""About how often paths are read in each cell: from a pilot where it has been, and from the reach beyond.

The chances size what a sample cannot show, so they need only be of the right order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from levysde.analysis.rays import DECADES
from levysde.analysis.reach import Reach
from levysde.support.arrays import Array

_BIN = 16  # paths between two knots of a distribution function: its slope is then good to a quarter
_OVERLAP = 0.1  # the reach takes over from the pilot where it gives this share of the pilot's last bin


@dataclass(frozen=True, eq=False)
class Occupation:
    """`clouds` are pilot states, with axes (cloud, state, path), each from one point at one reading, and
    `weights` their paths'. The mass within d of an end of the cells falls like d to the power `decay`,
    which has axes (state, end) and is 0 at an end that paths can pass."""

    reach: Reach
    clouds: Array
    weights: Array
    decay: Array

    def chances(self, edges: Sequence[Array]) -> Array:
        """The largest chance of each cell in any cloud, with an axis for each state.

        With the tails t_k and the masses m_k along the axes it goes like min t_k · Π m_k/t_k, as if the
        states went to their extremes together. It is then lowered until no slab holds more than its mass.
        """
        largest = np.zeros([len(vertices) - 1 for vertices in edges])
        for cloud, weights in zip(self.clouds, self.weights, strict=True):
            axes = [self._along(k, vertices, cloud[k], weights) for k, vertices in enumerate(edges)]
            shares = reduce(np.multiply.outer, [mass / np.maximum(tail, 1e-300) for mass, tail in axes])
            joint = shares * reduce(np.minimum.outer, [tail for _, tail in axes])
            slabs = (
                np.moveaxis(joint, k, 0).reshape(len(mass), -1).sum(1) for k, (mass, _) in enumerate(axes)
            )
            room = [mass / np.maximum(slab, 1e-300) for (mass, _), slab in zip(axes, slabs, strict=True)]
            largest = np.maximum(largest, joint * reduce(np.minimum.outer, room).clip(0, 1))
        return largest

    def _along(self, axis: int, edges: Array, x: Array, weights: Array) -> tuple[Array, Array]:
        """Each cell's mass, and the mass from it outwards."""
        order = np.argsort(x, kind="stable")
        order, paths = order[weights[order] > 0], len(x)
        knots, below = x[order][_BIN:-_BIN:_BIN], weights[order].cumsum()[_BIN:-_BIN:_BIN] / paths
        if len(knots) < 2:  # hardly any path is left
            knots, below = (
                np.quantile(self.reach.box(0.3)[axis], [0.25, 0.75]),
                np.array([1, 3]) * _BIN / paths,
            )
        knots, rest = knots.clip(edges[0], edges[-1]), _BIN / paths
        lower = self._tail(axis, 0, edges, knots[0], rest)
        upper = self._tail(axis, 1, -edges[::-1], -knots[-1], rest)[::-1]
        inner = np.concatenate([[0], np.interp(edges[1:-1], knots, below - below[0]), below[-1:] - below[0]])
        mass = np.diff(lower) + np.diff(inner) - np.diff(upper)
        return mass, np.minimum(mass.cumsum(), mass[::-1].cumsum()[::-1])

    def _tail(self, axis: int, end: int, edges: Array, knot: float, mass: float) -> Array:
        """How much of that mass beyond the knot lies below each edge. The first cell has the far tail."""
        far = self.reach.ends[:, axis, end] * (1 - 2 * end)
        used = (
            (far < knot)
            & (far > edges[0] if self.decay[axis, end] else True)
            & (_OVERLAP * mass > 10**-DECADES)
        )
        tail = 10 ** np.interp(edges, [*far[used][::-1], knot], [*-DECADES[used][::-1], np.log10(mass)])
        if knot > edges[0]:
            tail *= np.minimum((edges - edges[0]) / (knot - edges[0]), 1) ** self.decay[axis, end]
        return np.append(0, tail[1:])
