"""The reference cell [0, 1]^d: tables of the products of the element's basis along its axes."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from levysde.support.arrays import Array, Indices
from rothe.fem.element import element


@dataclass(frozen=True)
class ReferenceCell:
    """Nodes and quadrature points are in lexicographic order. The faces are the low and the high one of
    each axis in turn, and the nodes and points of a face are ordered like those of a cell."""

    states: int
    degree: int

    def _product(self, table: Array, count: int) -> Array:
        product: Array = np.ones((1, 1))
        for _ in range(count):
            product = np.asarray(np.kron(product, table), dtype=float)
        return product

    @cached_property
    def values(self) -> Array:
        """The basis at the quadrature points, with axes (point, node)."""
        return self._product(element(self.degree).at_rule[0], self.states)

    @cached_property
    def weights(self) -> Array:
        return self._product(element(self.degree).rule[1][None], self.states)[0]

    @cached_property
    def mass(self) -> Array:
        """∫ u v for all basis functions u and v."""
        return self._product(element(self.degree).mass, self.states)

    @cached_property
    def face(self) -> "ReferenceCell":
        return reference_cell(self.states - 1, self.degree)

    @cached_property
    def _nodes(self) -> Indices:
        return np.arange((self.degree + 1) ** self.states).reshape([self.degree + 1] * self.states)

    @cached_property
    def interior(self) -> Indices:
        """The nodes that are on no face."""
        return self._nodes[(slice(1, -1),) * self.states].ravel()

    @cached_property
    def face_nodes(self) -> Indices:
        """With axes (face, node of the face)."""
        return np.array([self._nodes.take([end], k).ravel() for k in range(self.states) for end in (0, -1)])

    @cached_property
    def face_slopes(self) -> Array:
        """The basis's derivative across each face, with axes (face, node of the face, node)."""
        ends, nodes = element(self.degree).tabulate(np.array([0.0, 1.0]), 1)[1], self.degree + 1
        others = [(np.eye(nodes**k), np.eye(nodes ** (self.states - 1 - k))) for k in range(self.states)]
        return np.array(
            [np.kron(np.kron(before, end[None]), after) for before, after in others for end in ends]
        )


reference_cell = cache(ReferenceCell)
