"""A driver's jump integral, tested on a mesh of simplices. No small jump is dropped.

    J u(x) = ∫ (u(x + a z) - u(x) - z a·∇u(x) 1{|z| < 1}) ν(dz),    a = a(x).

Along the line x + a z, u is a polynomial in each cell and 0 outside. So J u is found at each quadrature
point x by Taylor's formula in x's own cell, by Gauss's rule in the other cells, and from the measure's
moments outside. It is singular where the slope of u jumps, like d^(1-α) at the distance d from a face for
jumps of index α. What the quadrature in x misses of that singularity is known, and is added on the faces.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from levysde.drivers.measure import JumpSide
from levysde.model.terms import Noise
from levysde.support.arrays import Array, Indices
from levysde.support.quadrature import interval_rule
from rothe.unstructured.chords import Chords
from rothe.unstructured.simplices import INSET, Simplices

_PAIRS = 30_000  # of a cell and any other at a time, which keeps the arrays to some tens of megabytes
_LONGEST = 1e12  # a coefficient that moves less than a cell by a jump of this size is as good as 0
_TOUCHING = 1e-10  # a gap between two cells on a line that is this share of the way there is rounding


def jump_parts(mesh: Simplices, noise: Noise) -> Iterator[csr_array]:
    """Matrices whose sum is ∫ v J u over this rank's cells."""
    if not (sides := noise.driver.sides):
        return
    count = max(_PAIRS // len(mesh.vertices), 1)
    for cells in (mesh.own[k : k + count] for k in range(0, len(mesh.own), count)):
        chords = Chords.of(mesh, cells, noise.at(mesh.centres[cells].T).T)
        x, owners = chords.points.reshape(-1, mesh.states), chords.cells.repeat(len(chords.rule[0]))
        a = noise.at(x.T).T
        points, crossed, z = chords.crossings(a.reshape(chords.points.shape), max(s.edges[-1] for s in sides))
        weights = np.outer(chords.volumes, chords.rule[1]).reshape(-1, 1)
        tests = mesh.tests(owners, weights * mesh.basis(mesh.barycentric(owners, x)))
        for side in sides:
            ahead = _Rays(side, points, crossed, side.sign * z[:: side.sign])
            for rows in ahead.integrals(mesh, owners, x, side.sign * a):
                yield tests @ rows
            yield _missed_on_faces(chords, noise, side)


class _Rays:
    """The jumps of one sign from some points: the sizes between which they land in each cell, in order."""

    def __init__(self, side: JumpSide, points: Indices, cells: Indices, sizes: Array) -> None:
        ahead = np.flatnonzero((sizes[1] > 0) & (sizes[0] < side.edges[-1]))
        ahead = ahead[np.lexsort((sizes[0, ahead], points[ahead]))]
        self.side, self.points, self.cells = side, points[ahead], cells[ahead]
        self.low, self.high = sizes[:, ahead].clip(side.edges[0], side.edges[-1])
        self.first = np.diff(self.points, prepend=-1) > 0  # in the point's own cell

    def integrals(self, mesh: Simplices, cells: Indices, x: Array, a: Array) -> tuple[csr_array, csr_array]:
        """Two matrices whose sum gives this side's J u at x: the landings in other cells, and the rest."""
        points, landed, z, rates = self._in_other_cells(nodes=mesh.degree // 2 + 4)
        start, slopes = mesh.barycentric(landed, x[points]), mesh.slopes(landed, a[points])
        values = np.einsum("nq,nqi->ni", rates, mesh.basis(start[:, None] + z[..., None] * slopes[:, None]))

        # The rule of the landings also takes away u and its slope, lest its error spoil the difference.
        factors = self._in_own_cell(mesh.degree)
        factors[0] -= np.bincount(points, rates.sum(1), len(x))
        factors[1] -= np.bincount(points, (rates * z * (z < 1)).sum(1), len(x))
        leaving, low, high = self._outside()
        factors[0] -= np.bincount(leaving, self.side.moment(0, low, high), len(x))
        factors[1] -= np.bincount(leaving, self.side.moment(1, low.clip(0, 1), high.clip(0, 1)), len(x))
        own = np.einsum("kn,kni->ni", factors, mesh.taylor(cells, x, a))
        return mesh.rows(landed, values, points, len(x)), mesh.rows(cells, own)

    def _in_own_cell(self, degree: int) -> Array:
        """The factors on u's Taylor coefficients, with axes (power, point). Jumps below 1 lose power 1."""
        leaving = np.minimum(self.high[self.first], _LONGEST)
        higher = (self.side.moment(k, 0, leaving) for k in range(2, degree + 1))
        return np.array([0 * leaving, self.side.moment(1, np.ones(1), leaving.clip(1)), *higher])

    def _in_other_cells(self, nodes: int) -> tuple[Indices, Indices, Array, Array]:
        """Pieces with their point and cell, and sizes and rates by Gauss's rule, with axes (piece, node).

        A crossing is cut at the measure's panels, so that the basis and the density are smooth on a piece.
        """
        edges, others = np.union1d(self.side.edges, 1.0), np.flatnonzero(~self.first)
        first = np.searchsorted(edges, self.low[others], side="right") - 1
        counts = (np.searchsorted(edges, self.high[others]) - first).clip(0)
        crossing = others.repeat(counts)
        panel = np.arange(len(crossing)) + (first + counts - counts.cumsum()).repeat(counts)
        low, high = (
            np.maximum(self.low[crossing], edges[panel]),
            np.minimum(self.high[crossing], edges[panel + 1]),
        )
        z, weights = interval_rule(low, high, nodes)
        return self.points[crossing], self.cells[crossing], z, weights * self.side.density(z)

    def _outside(self) -> tuple[Indices, Array, Array]:
        """The points, and the sizes between which their jumps land in no cell."""
        last = np.roll(self.first, -1)
        following = np.where(last, self.side.edges[-1], np.roll(self.low, -1))
        gaps = last | (following > self.high * (1 + _TOUCHING))
        return self.points[gaps], self.high[gaps], following[gaps]


def _missed_on_faces(chords: Chords, noise: Noise, side: JumpSide) -> csr_array:
    """What the chords' rule misses of the jumps that cross the faces at their ends.

    Let t be the distance from an end and δ the length of a jump, both in chords. Past the face the
    polynomial u changes by Σ [u_k] s^k, with u = 0 outside the mesh. So a jump from t gains
    Σ [u_k] (δ - t)₊^k, and is tested with v = Σ v_j (-t)^j. The rule misses (-1)^j v_j [u_k] times

        ∫ t^j (δ - t)₊^k dt - Σ_q w_q t_q^j (δ - t_q)₊^k,

    where the integral is δ^(j+k+1) j! k!/(j+k+1)!. For δ > 1 it misses nothing. With infinite variation the
    term j = k = 0 diverges. It is left out then, and concerns only the boundary's nodes among themselves.
    """
    mesh, (t, w) = chords.mesh, chords.rule
    cells, faces, x = np.tile(chords.cells, 2), chords.faces.ravel(), chords.ends.reshape(-1, mesh.states)
    outwards, normals = np.vstack([-chords.spans, chords.spans]), mesh.gradients[cells, faces]
    a = side.sign * noise.at((x + INSET * (mesh.centres[cells] - x)).T).T
    pace = (a * normals).sum(1) / (outwards * normals).sum(1)  # the δ of a jump of size 1
    volumes, pace = np.tile(chords.volumes, 2) * (pace > 1 / _LONGEST), pace.clip(1 / _LONGEST)

    powers, chord = range(mesh.degree + 1), 1 / pace
    passing = [pace**r * side.moment(r, t[:, None] * chord, chord) for r in powers]  # ∫ δ^r, t_q < δ < 1

    def missed(j: int, k: int) -> Array:
        if (r := j + k + 1) <= side.index:
            return 0 * pace
        exact = pace**r * side.moment(r, 0, chord) / (r * math.comb(j + k, k))
        return exact - sum(math.comb(k, i) * (w * t**j * (-t) ** (k - i)) @ passing[i] for i in range(k + 1))

    own, behind = mesh.taylor(cells, x, outwards), mesh.behind(cells, faces, x, outwards)
    total = csr_array((mesh.size, mesh.size))
    for k in powers:
        tests = np.einsum("jn,jni->ni", [(-1) ** j * volumes * missed(j, k) for j in powers], own)
        total += mesh.tests(cells, tests) @ (behind[k] - mesh.rows(cells, own[k]))
    return total
