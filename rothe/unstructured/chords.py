"""Cells as bundles of chords along a driver's jumps, so that its integral is rough at their ends only."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from levysde.support.arrays import Array, Indices, Mask
from levysde.support.quadrature import unit_rule
from rothe.unstructured.simplices import Simplices

_SLIVER = 1e-6  # of a triangle: a smaller part is a side that lies along the chords, but for rounding
_FEWEST = 3  # chords in a part: with two, linear elements are 1e-3 off for jumps of index 1.8
_ASIDE = 1e-9  # moves the chords off the simple fractions, at which they may run along another cell's side


@dataclass(frozen=True, eq=False)
class Chords:
    """Segments across `cells`, each of which stands for some of its cell's volume.

    `ends` has the axes (end, chord, state), and `faces` says on which face of the cell each end lies.
    """

    mesh: Simplices
    cells: Indices
    ends: Array
    faces: Indices
    volumes: Array

    @classmethod
    def of(cls, mesh: Simplices, cells: Indices, directions: Array) -> Self:
        """An interval is its own chord. A triangle is cut in two along the direction, through a vertex.

        Each part is then swept by the chords from that cut to its apex, with Gauss's rule.
        """
        vertices, volumes = mesh.vertices[cells], mesh.volumes[cells]
        if mesh.states == 1:
            return cls(
                mesh, cells, vertices.transpose(1, 0, 2), np.repeat([[1], [0]], len(cells), 1), volumes
            )
        directions = np.where(directions.any(1, keepdims=True), directions, 1.0)
        across = np.einsum("nvk,nk->nv", vertices - vertices[:, :1], directions[:, ::-1] * [1, -1])
        order = across.argsort(1).T
        (low, middle, high), (first, corner, last) = (
            v[np.arange(len(cells)), order] for v in (across, vertices)
        )
        share = (middle - low) / (high - low)
        share = np.where(np.minimum(share, 1 - share) < _SLIVER, share.round(), share)
        cut = np.array([corner, first + share[:, None] * (last - first)])

        s, w = unit_rule(max(mesh.degree + 1, _FEWEST))
        cell, part, point = np.indices((len(cells), 2, len(s))).reshape(3, -1)
        sizes = np.array([share, 1 - share])[part, cell] * volumes[cell] * (2 * s * w)[point]
        cell, part, point, sizes = (entry[sizes > 0] for entry in (cell, part, point, sizes))
        apex = np.array([first, last])[part, cell]
        ends = apex + (s[point, None] + _ASIDE) * (cut[:, cell] - apex)
        return cls(mesh, cells[cell], ends, np.array([order[2 - 2 * part, cell], order[1, cell]]), sizes)

    @property
    def rule(self) -> tuple[Array, Array]:
        """Gauss's rule along a chord."""
        return unit_rule(self.mesh.degree + 3)

    @property
    def spans(self) -> Array:
        return self.ends[1] - self.ends[0]

    @cached_property
    def points(self) -> Array:
        """With axes (chord, point, state)."""
        return self.ends[0][:, None] + self.rule[0][:, None] * self.spans[:, None]

    def crossings(self, a: Array, longest: float) -> tuple[Indices, Indices, Array]:
        """Where the lines x + a·z through the `points` run in a cell, with |z| up to about `longest`.

        Returns the flat number of the point, the cell, and z with axes (in or out, crossing). Cells are
        tried whether or not they touch each other, so holes and bays of the mesh need no care.
        """
        chord, cells = np.nonzero(self._within_reach(a, longest))
        start, slopes = self.mesh.barycentric(cells, self.points[chord]), self.mesh.slopes(cells, a[chord])
        with np.errstate(over="ignore"):
            z = -start / np.where(slopes == 0, 1e-300, slopes)
        low = reduce(np.maximum, np.where(slopes >= 0, z, -np.inf).T).T  # far faster than max on a short axis
        high = reduce(np.minimum, np.where(slopes < 0, z, np.inf).T).T
        pair, point = np.nonzero(low < high)
        return chord[pair] * a.shape[1] + point, cells[pair], np.array([low[pair, point], high[pair, point]])

    def _within_reach(self, a: Array, longest: float) -> Mask:
        """With axes (chord, cell): whether the cell's ball meets the double cone of the chord's lines."""
        mesh, lengths, sizes = self.mesh, np.linalg.norm(self.spans, axis=1), np.linalg.norm(a, axis=2)
        axis, middles = self.spans / lengths[:, None], self.ends.mean(0)
        offsets = [mesh.centres[:, k] - middles[:, k, None] for k in range(mesh.states)]
        distances = np.sqrt(sum(offset**2 for offset in offsets))
        near = distances <= mesh.radii + (lengths + longest * sizes.max(1))[:, None]
        if mesh.states == 1:
            return near
        sines = np.abs(a[..., 0] * axis[:, 1:] - a[..., 1] * axis[:, :1]) / (sizes + 1e-300)
        opening = np.sqrt(2) * sines.max(1, keepdims=True)  # bounds the distance of two unit vectors
        aside = np.abs(offsets[0] * axis[:, 1:] - offsets[1] * axis[:, :1])
        return near & (aside <= mesh.radii * (1 + _SLIVER) + opening * (distances + lengths[:, None]))
