"""Which cells to refine: those where a better solution is furthest from a polynomial of the lower degree."""

import math

import numpy as np

from levysde.support.arrays import Array
from levysde.support.quadrature import unit_rule
from rothe.fem import Mesh, Setting, Space
from rothe.fem.element import COARSE
from rothe.fem.mesh import spread_vertices

_SAMPLES = 10  # in a cell, along each axis: more than the nodes of either degree
_FINEST = 1e-10  # of the state's size: a narrower cell is lost to rounding
_NEAR, _FAR_CELLS, _FAR_EXPONENT = 5, 3, 3  # see `adjoint_weights`
_MOST_PARTS, _MOST_LAYERS = 4, 4  # from one cell in a round: a prediction by the order holds no further
_SINGULAR = 4  # times the next cell's indicator, which a smooth solution seldom exceeds
_LAYER_RATIO, _LAYER_GAIN = 0.25, 16  # of a layer's width to the last one's; its gain if the error is h²


def indicators(setting: Setting, mesh: Mesh, better: Space, iterates: list[Array]) -> list[Array]:
    """For each axis and each cell along it, about how much error it sends to the query's points.

    A cell's defect along an axis is the largest distance of any of the iterates, which are functions in
    the space `better`, from their L² projection on polynomials of the lower degree. It is multiplied by the
    cell's influence and its adjoint weight, and the largest in each slab of cells counts.
    """
    t, w = unit_rule(_SAMPLES)
    legendre = np.polynomial.legendre.legvander(2 * t - 1, COARSE)
    remainder = np.eye(_SAMPLES) - legendre * (2 * np.arange(COARSE + 1) + 1) @ legendre.T * w
    space, axes = Space(mesh.edges, COARSE), range(better.states)
    lines = [Space([edges], better.degree) for edges in better.edges]
    samplers = [lines[k].evaluation_matrix(space.axis_points(k, t).reshape(1, -1)) for k in axes]
    defects = np.zeros((space.states, *space.grid))
    for u in iterates:
        values = u.reshape(better.shape)
        for sampler in samplers:
            values = (sampler @ values).T
        values = values.reshape([n for cells in space.grid for n in (cells, _SAMPLES)])
        for k in axes:
            defect = np.abs(np.moveaxis(np.tensordot(remainder, values, (1, 2 * k + 1)), 0, 2 * k + 1))
            defects[k] = np.maximum(defects[k], defect.max(tuple(2 * j + 1 for j in axes)))
    defects = defects * mesh.influence(setting) * adjoint_weights(setting, space)
    return [defects[k].max(tuple(j for j in axes if j != k)) for k in axes]


def adjoint_weights(setting: Setting, space: Space) -> Array:
    """For each axis and cell, how much a defect counts: one narrow against its distance averages out.

    A Galerkin error is orthogonal to the space, so it reaches a point only through what the space misses
    of the adjoint solution, the Green's function of that point. These weights model that part without
    solving for it. With the width h and the distance d from the nearest point, in typical moves, they are

        (h / min(d, 1))^e · (3h / (d - 5))³,    each factor at most 1.

    Within one move the Green's function varies on the scale d, and e is the tuning's `adjoint_exponent`.
    Beyond `_NEAR` moves only jumps arrive, whose density varies on the scale of the distance, so that
    `_FAR_CELLS` cells over it resolve it. The cube is a judgement: the degree would allow a fifth power,
    and no power would have a heavy tail resolve every far oscillation of the payoff. The weights only
    steer the refinement: a wrong one costs cells or rounds, and the error is measured without them.
    """
    scale, cells = np.minimum(setting.reach.scale, np.ptp(space.box, axis=1))[:, None], np.arange(space.cells)
    h = space.sizes(cells) / scale
    lows = np.array([edges[i] for edges, i in zip(space.edges, space.index(cells), strict=True)]) / scale
    distance = np.full(space.cells, np.inf)
    for start in (setting.query.starts / scale).T:
        distance = np.minimum(distance, (np.abs(lows + h / 2 - start[:, None]) - h / 2).max(0))
    near = (h / np.maximum(np.minimum(distance, 1), h)) ** setting.tuning.adjoint_exponent
    far = np.minimum(_FAR_CELLS * h / np.maximum(distance - _NEAR, h), 1) ** _FAR_EXPONENT
    splittable = h > _FINEST * np.maximum(np.abs(lows), 1)
    return (near * far * splittable).reshape(space.states, *space.grid)


def refined(mesh: Mesh, errors: list[Array], reduction: float) -> Mesh:
    """A mesh on which the largest of the indicators should be smaller by that factor."""
    threshold = max(max(part.max() for part in errors) * reduction, 1e-300)
    parts = zip(mesh.edges, mesh.breaks, errors, strict=True)
    return Mesh(tuple(_axis(edges, breaks, e / threshold) for edges, breaks, e in parts), mesh.breaks)


def _axis(edges: Array, breaks: Array, excess: Array) -> Array:
    """New vertices along one axis, for cells whose indicators are `excess` times what they should be.

    The error goes like h^(p + 1), so a cell is split into excess^(1/(p + 1)) parts. Beside a break, an
    error far above the next cell's marks a singularity or a layer, which is closed in on geometrically.
    """
    counts = np.clip(excess ** (1 / (COARSE + 1)), 1, _MOST_PARTS)
    knots = [edges]
    for vertex in np.flatnonzero(np.isin(edges, breaks)):
        for sign in (-1, 1):
            cell = vertex - (sign < 0)
            if not 0 <= cell < len(excess) or excess[cell] <= 1:
                continue
            beyond = excess[cell + sign] if 0 <= cell + sign < len(excess) else 0
            if excess[cell] > _SINGULAR * beyond:
                layers = np.arange(min(math.ceil(math.log(excess[cell], _LAYER_GAIN)), _MOST_LAYERS)) + 1
                knots.append(edges[vertex] + (edges[vertex + sign] - edges[vertex]) * _LAYER_RATIO**layers)
    every = np.unique(np.concatenate(knots))
    shares = np.diff(np.interp(every, edges, np.append(0, counts.cumsum())))
    return spread_vertices(every, np.maximum(shares, 1), breaks)
