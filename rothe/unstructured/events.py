"""Where jump events land, tested on a mesh of simplices: ∫ v(x) rate(x) E u(x + move(x, marks)) dx."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from levysde import CaseError
from levysde.formula.expression import describe_place
from levysde.model.event import Event
from levysde.support.arrays import Array, Indices
from rothe.unstructured.faces import Faces
from rothe.unstructured.marks import mark_rule
from rothe.unstructured.simplices import OUTSIDE, Simplices

_LANDINGS = 200_000  # at a time, which keeps the arrays to some tens of megabytes
_FAR = 1e100  # beyond any mesh, and still finite when squared


def event_parts(mesh: Simplices, event: Event) -> Iterator[csr_array]:
    """Matrices whose sum is that integral over this rank's cells."""
    marks, chances = mark_rule(mesh, event)
    count = max(_LANDINGS // (len(chances) * len(mesh.rule[1])), 1)
    for cells in (mesh.own[k : k + count] for k in range(0, len(mesh.own), count)):
        yield _landings(mesh, cells, event, marks, chances)
        yield _missed_on_faces(Faces.of(mesh, cells), event, marks, chances)


def _rates_and_moves(event: Event, y: Array, marks: Array) -> tuple[Array, Array]:
    """The moves have the axes (point, atom, state). They need be defined only where events happen."""
    rates, moves = event.rate_at(y), event.moves(y[..., None], marks).transpose(1, 2, 0)
    if (undefined := np.isnan(moves).any((1, 2)) & (rates > 0)).any():
        raise CaseError(
            f"{event.move[0].key.removesuffix('[0]')} is undefined at {describe_place(y, {}, undefined)}, "
            "which is in the mesh. Define it there, or make the rate 0."
        )
    return rates, np.nan_to_num(moves).clip(-_FAR, _FAR)


def _landings(mesh: Simplices, cells: Indices, event: Event, marks: Array, chances: Array) -> csr_array:
    points, weights = mesh.rule
    x = (points @ mesh.vertices[cells]).reshape(-1, mesh.states)
    rates, moves = _rates_and_moves(event, x.T, marks)
    places = x[:, None] + moves
    landed = mesh.locate(places)
    point, atom = inside = np.nonzero((landed != OUTSIDE) & (rates > 0)[:, None])
    values = mesh.basis(mesh.barycentric(landed[inside], places[inside]))
    trials = mesh.rows(landed[inside], (rates[point] * chances[atom])[:, None] * values, point, len(x))
    tests = np.outer(mesh.volumes[cells], weights)[..., None] * mesh.basis(points)
    return mesh.tests(cells.repeat(len(weights)), tests) @ trials


def _missed_on_faces(faces: Faces, event: Event, marks: Array, chances: Array) -> csr_array:
    """What the cells' rule misses of the moves that cross an inner face, where the slope of u jumps.

    Without it, frequent moves that are much shorter than a cell would not spread the state. Let λ be the
    distance from the face and δ a move's length across it, both in the cell's height. The move gains the
    kink times (δ - λ)₊, whose mean over the cell is δ²/2 for an interval and δ² - δ³/3 for a triangle.
    """
    mesh, (points, weights) = faces.mesh, faces.mesh.rule
    rates, moves = _rates_and_moves(event, faces.states, marks)
    lengths = np.einsum("nak,nk->na", moves, faces.normals) / faces.heights[:, None]
    point, atom = short = np.nonzero((lengths > 0) & (lengths < 1) & faces.inner[:, None])
    delta = lengths[short]
    exact = delta**2 / 2 if mesh.states == 1 else delta**2 - delta**3 / 3
    seen = (delta[:, None] - points.T[faces.faces[point]]).clip(0) @ weights
    missed = np.bincount(point, chances[atom] * (exact - seen), len(rates))
    return faces.kinks((rates * missed * faces.heights**2 / mesh.states)[:, None] * faces.normals)
