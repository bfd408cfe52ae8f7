"""The local part of the generator: its coefficients in the cells, and its terms on their faces.

The operator is multiplied by a test function as it stands, not integrated by parts, so no derivative of
a is needed. The second derivative of a continuous piecewise polynomial then includes the jumps of its
slope across the faces. For smooth a this equals the usual weak form, with its a' term.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from levysde.model.event import Event
from levysde.model.terms import Term
from levysde.support.arrays import Array, Indices, Mask
from rothe.fem.element import Element
from rothe.fem.jump_quadrature import JumpQuadrature
from rothe.fem.space import Space, grid_points

_INSET = 1e-9  # of a cell: a coefficient that jumps at a face is read from each side
_PENALTY_POWER = 4.25  # of the degree; see `add_faces`


class Faces(NamedTuple):
    """Points y on faces across an axis, each in the direction `towards` from a cell of that width."""

    y: Array
    axis: int
    towards: Array
    widths: Array
    at_break: Mask


@dataclass(frozen=True, eq=False)
class LocalTerm:
    """reaction·u + drift·a·∇u + variance·aᵀ∇²u a/2, where a is the column of `term`.

    `rule` is the term's whole driver, whose short jumps also act on the faces.
    """

    term: Term
    rule: JumpQuadrature
    reaction: float
    drift: float
    variance: float

    @classmethod
    def without_landings(cls, term: Term, rule: JumpQuadrature) -> "LocalTerm":
        """All of a rule's generator but Σ w_k u(x + a z_k)."""
        return cls(term, rule, -rule.rates.sum(), float(rule.drift_within(0.0)), rule.variance)

    def coefficients(self, y: Array) -> Array:
        """The factors at y on each of `Space.derivatives`, along a first axis."""
        a = self.term.at(y)
        second = (j * k * self.variance / 2 for j in a for k in a)
        return np.array([np.full(y.shape[1:], self.reaction), *(self.drift * a), *second])

    def at_faces(self, element: Element, faces: Faces) -> Array:
        """The `_kink_factor` and the normal drift."""
        a, h = self.term.at(faces.y)[faces.axis], faces.widths
        short = h / element.degree**2 / np.maximum(np.abs(a), 1e-200)
        return np.array(
            [_kink_factor(element, self.rule, faces.towards * a / h), a * self.rule.drift_within(short)]
        )


@dataclass(frozen=True, eq=False)
class LocalEvent:
    """-rate·u for a jump event. Its moves that are shorter than a cell act on the faces, as a driver's do.

    `rules` has marks with their chances for the faces in general, and finer ones for those at the breaks,
    where the kink is real. Of `projected` landings the cells miss nothing.
    """

    event: Event
    rules: tuple[tuple[Array, Array], tuple[Array, Array]]
    projected: bool

    def coefficients(self, y: Array) -> Array:
        return np.array([-self.event.probe_rate(y), *np.zeros((len(y) + len(y) ** 2, *y.shape[1:]))])

    def at_faces(self, element: Element, faces: Faces) -> Array:
        y, axis, found = faces.y, faces.axis, np.zeros((2, len(faces.widths)))
        for own, (marks, chances) in zip((~faces.at_break, faces.at_break), self.rules, strict=True):
            if self.event.moves_along(axis):
                step = (faces.towards * faces.widths)[own]
                lengths = np.nan_to_num(self.event.moves(y[:, own, None], marks)[axis] / step[:, None]).clip(
                    -1, 1
                )
                if not self.projected:
                    found[0, own] = np.where(lengths < 1, _missed(element, lengths.clip(0)), 0) @ chances
                found[1, own] = step * (lengths * (np.abs(lengths) < element.degree**-2) @ chances)
        return self.event.probe_rate(y) * found


def _missed(element: Element, t: Array) -> Array:
    """What the cell's rule misses of ∫ (t - s)₊ ds: a jump of t cells' width crossing a unit kink."""
    (s, w), t = element.rule, np.minimum(t, 1)
    passed = np.searchsorted(s, t)
    return t**2 / 2 - t * np.append(0, w.cumsum())[passed] + np.append(0, (w * s).cumsum())[passed]


def _kink_factor(element: Element, rule: JumpQuadrature, pace: Array) -> Array:
    """The factor on a kink from the cell behind it, in squared cell widths.

    A unit jump moves the state `pace` cells towards the face. The Brownian part gives half of its
    diffusion, and the jumps what is too close to the face for the cell's quadrature to see: `_missed`,
    summed over the jumps that are shorter than the cell.
    """
    factor = rule.variance * pace**2 / 4
    if len(rule.sizes):
        (s, w), speed = element.rule, np.maximum(np.abs(pace), 1e-100)
        down, up = rule.moments(np.append(s, 1)[:, None] / speed)
        rate, mean, square = np.where(pace > 0, up, down)
        seen = w @ (speed * (mean[:-1] - mean[-1]) - s[:, None] * (rate[:-1] - rate[-1]))
        factor += pace**2 * square[-1] / 2 - seen * (pace != 0)
    return factor


def add_faces(
    blocks: Array,
    space: Space,
    cells: Indices,
    terms: Sequence[LocalTerm | LocalEvent],
    breaks: Sequence[Array],
) -> Array:
    """Add the terms on the inner faces of those cells to their blocks, and return a `CellMatrix`'s penalties.

    Let [u'] be the jump of the normal slope, D the normal diffusion (twice `_kink_factor`), b the normal
    drift, h the narrower cell's width and p the degree. A face gives, as the mean over its two sides,

        ∫ D [u'] v - h (|b|h - p²D)₊ / p^4.25 · [u'][v'].

    The second term is the continuous interior penalty, which damps the oscillations of a Galerkin method
    for transport. The method's hp analysis has the power 3.5, but that nearly forces a continuous slope, and
    carries the error of the domain's cut upstream. On Langevin's equation and on rotations, at the degrees
    4 to 8, that error is least at 4.25. The penalty sets in where the Péclet number of the nodes' least
    spacing h/p² passes 1, and b compensates the jumps shorter than that spacing. There is none at the
    `breaks`, where the true solution may have a kink. The faces of a lattice have no terms.
    """
    reference, tests = space.reference, space.reference.face.values
    penalties = np.zeros((len(cells), 2 * space.states, len(tests.T), len(tests.T)))
    for axis, i in enumerate(space.index(cells)):
        inner = np.flatnonzero(i > 0), np.flatnonzero(i + 1 < space.grid[axis])
        above = cells[inner[0]], cells[inner[1]] + math.prod(space.grid[axis + 1 :])
        faces = np.union1d(*above)  # each is named by the cell above it
        if space.sites[axis] is not None or not len(faces):
            continue
        weights = _face_weights(space, axis, faces, terms, breaks[axis])
        diffusion, penalty = tests.T * weights[:, :, None, :] @ tests
        for side, sign, own, named in zip((2 * axis, 2 * axis + 1), (1, -1), inner, above, strict=True):
            face, widths = np.searchsorted(faces, named), space.widths[axis][i[own], None, None]
            part = diffusion[face] * (sign / widths) @ reference.face_slopes[side]
            blocks[own[:, None], reference.face_nodes[side]] += part
            penalties[own, side] = penalty[face]
    return penalties


def _face_weights(
    space: Space, axis: int, cells: Indices, terms: Sequence[LocalTerm | LocalEvent], breaks: Array
) -> Array:
    """The factors on [u'] v and on [u'][v'], each times the quadrature weights, on the cells' low faces."""
    p, index, count = space.degree, space.index(np.tile(cells, 2)), len(space.reference.face.weights)
    vertex, towards = index[axis], np.repeat([-1, 1], len(cells))  # from the cell above, and from that below
    widths, places = space.widths[axis][vertex - (towards > 0)], space.edges[axis][vertex]
    along = [space.axis_points(k, space.element.rule[0])[i] for k, i in enumerate(index)]
    along[axis] = (places - towards * _INSET * widths)[:, None]
    least = np.minimum(space.widths[axis][vertex - 1], space.widths[axis][vertex])
    towards, h, least = np.repeat([towards, widths, least], count, axis=1)
    at_break = np.repeat(np.isin(places, breaks), count)

    faces = Faces(grid_points(along).reshape(space.states, -1), axis, towards, h, at_break)
    factor, drift = np.sum([local.at_faces(space.element, faces) for local in terms], axis=0)
    factor *= h**2
    penalty = least * np.maximum(np.abs(drift) * least - 2 * p**2 * factor, 0) / (2 * p**_PENALTY_POWER)
    penalty[at_break] = 0
    areas = np.outer(np.delete(space.sizes(cells), axis, 0).prod(0), space.reference.face.weights)
    return np.reshape([factor, penalty], (2, 2, *areas.shape)).sum(1) * areas
