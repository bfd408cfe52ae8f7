"""Which cells to refine: those where a better solution is furthest from a polynomial of the lower degree."""

import math
from collections.abc import Sequence

import numpy as np

from levysde.support.arrays import Array
from levysde.support.quadrature import unit_rule
from rothe.fem.mesh import Mesh, spread_vertices
from rothe.fem.setting import Setting
from rothe.fem.space import Space

_SAMPLES = 10  # in a cell, along each axis
_FINEST = 1e-10  # of the state's size: a narrower cell is lost to rounding


def indicators(
    setting: Setting, mesh: Mesh, degree: int, better: Space, iterates: Sequence[Array]
) -> list[Array]:
    """For each axis and each cell along it, about how much error it sends to the case's points."""
    t, w = unit_rule(_SAMPLES)
    legendre = np.polynomial.legendre.legvander(2 * t - 1, degree)
    remainder = np.eye(_SAMPLES) - legendre * (2 * np.arange(degree + 1) + 1) @ legendre.T * w
    space = Space(mesh.edges, degree)
    axes = range(space.states)
    samplers = [
        Space([better.edges[k]], better.degree).at(space.axis_points(k, t).reshape(1, -1)) for k in axes
    ]
    defects = np.zeros((space.states, *space.grid))
    for u in iterates:
        values = u.reshape(better.shape)
        for sampler in samplers:
            values = (sampler @ values).T
        values = values.reshape([n for cells in space.grid for n in (cells, _SAMPLES)])
        for k in axes:
            defect = np.abs(np.moveaxis(np.tensordot(remainder, values, (1, 2 * k + 1)), 0, 2 * k + 1))
            defects[k] = np.maximum(defects[k], defect.max(tuple(2 * j + 1 for j in axes)))
    defects *= mesh.influence(setting)
    return [
        (defects[k] * felt).max(tuple(j for j in axes if j != k))
        for k, felt in enumerate(_felt(setting, space))
    ]


def _felt(setting: Setting, space: Space) -> list[Array]:
    """For each axis and cell, how much a defect counts: one narrow against its distance averages out."""
    scale, cells = np.minimum(setting.reach.scale, np.ptp(space.box, axis=1))[:, None], np.arange(space.cells)
    h = space.sizes(cells) / scale
    lows = np.array([edges[i] for edges, i in zip(space.edges, space.index(cells), strict=True)]) / scale
    distance = np.full(space.cells, np.inf)
    for start in (setting.query.starts / scale).T:
        distance = np.minimum(distance, (np.abs(lows + h / 2 - start[:, None]) - h / 2).max(0))
    # Beside a barrier, which only one state has, the solution of the adjoint problem is singular too.
    near = (h / np.maximum(np.minimum(distance, 1), h)) ** (0.5 if space.states == 1 else 2)
    far = np.minimum(3 * h / np.maximum(distance - 5, h), 1) ** 3
    splittable = h > _FINEST * np.maximum(np.abs(lows), 1)
    return list((near * far * splittable).reshape(space.states, *space.grid))


def refined(mesh: Mesh, errors: Sequence[Array], degree: int, reduction: float) -> Mesh:
    """A mesh on which the largest of the indicators should be smaller by that factor."""
    threshold = max(max(part.max() for part in errors) * reduction, 1e-300)
    parts = zip(mesh.edges, mesh.breaks, errors, strict=True)
    return Mesh(tuple(_axis(edges, breaks, e / threshold, degree) for edges, breaks, e in parts), mesh.breaks)


def _axis(edges: Array, breaks: Array, excess: Array, degree: int) -> Array:
    counts = np.clip(excess ** (1 / (degree + 1)), 1, 4)
    knots = [edges]
    for vertex in np.flatnonzero(np.isin(edges, breaks)):
        for sign in (-1, 1):
            cell = vertex - (sign < 0)
            if not 0 <= cell < len(excess) or excess[cell] <= 1:
                continue
            beyond = excess[cell + sign] if 0 <= cell + sign < len(excess) else 0
            if excess[cell] > 4 * beyond:  # a singularity or a layer: close in on it geometrically
                layers = min(math.ceil(math.log(excess[cell], 16)), 4)
                knots.append(
                    edges[vertex] + (edges[vertex + sign] - edges[vertex]) * 0.25 ** np.arange(1, layers + 1)
                )
    every = np.unique(np.concatenate(knots))
    shares = np.diff(np.interp(every, edges, np.append(0, counts.cumsum())))
    return spread_vertices(every, np.maximum(shares, 1), breaks)
