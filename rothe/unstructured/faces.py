"""Quadrature on the faces of the cells, where the slope of u jumps."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices, Mask
from levysde.support.quadrature import unit_rule
from rothe.unstructured.simplices import INSET, OUTSIDE, Simplices


@dataclass(frozen=True, eq=False)
class Faces:
    """Gauss points x with their weights on every face of some cells, a row for each point.

    `normals` point out of the cell, and `heights` is the distance to the vertex opposite.
    """

    mesh: Simplices
    cells: Indices
    faces: Indices
    x: Array
    weights: Array
    normals: Array
    heights: Array

    @classmethod
    def of(cls, mesh: Simplices, chosen: Indices) -> Self:
        t, w = unit_rule(mesh.degree + 2 if mesh.states > 1 else 1)
        place, faces, point = np.indices((len(chosen), mesh.states + 1, len(t))).reshape(3, -1)
        cells = chosen[place]
        start, end = (mesh.vertices[cells, (faces + k) % (mesh.states + 1)] for k in (1, -1))
        gradients = mesh.gradients[cells, faces]
        heights = 1 / np.linalg.norm(gradients, axis=1)
        weights = w[point] * mesh.states * mesh.volumes[cells] / heights
        x = start + t[point, None] * (end - start)
        return cls(mesh, cells, faces, x, weights, -gradients * heights[:, None], heights)

    @property
    def inner(self) -> Mask:
        return self.mesh.neighbours[self.cells, self.faces] != OUTSIDE

    @property
    def states(self) -> Array:
        """The points as seen from their own cells, with axes (state, point)."""
        return (self.x + INSET * (self.mesh.centres[self.cells] - self.x)).T

    def kinks(self, directions: Array) -> csr_array:
        """∫ v [directions·∇u], where [ ] is the change on leaving the cell, with u = 0 outside the mesh."""
        mesh, (values, slopes) = self.mesh, self.mesh.taylor(self.cells, self.x, directions)[:2]
        change = mesh.behind(self.cells, self.faces, self.x, directions)[1] - mesh.rows(self.cells, slopes)
        return mesh.tests(self.cells, self.weights[:, None] * values) @ change
