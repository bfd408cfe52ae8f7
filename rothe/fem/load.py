"""∫ f v for every basis function v, by a quadrature that halves its boxes wherever f is rough."""

import math
from collections.abc import Callable

import numpy as np

from levysde.formula.expression import Function
from levysde.support.arrays import Array, Indices, Mask
from rothe.fem.element import lobatto_rule
from rothe.fem.mesh import Mesh, influence
from rothe.fem.setting import Setting
from rothe.fem.space import Space, outer
from rothe.tuning import Tuning

_DEEPEST = 40  # halvings; a box of 2^-40 of its cell is near rounding
_ROUNDING = 1e-13  # of f: Legendre coefficients below it are noise


def cell_loads(
    f: Function, tolerance: float, setting: Setting, mesh: Mesh, space: Space, cells: Indices, order: int
) -> Array:
    """∫ f v over each of those cells, with axes (cell, node), by adaptive Gauss-Lobatto quadrature.

    A cell may miss the mean of f by the tolerance over its influence on the points. Each quadrature order
    doubles the boxes that a cell may have at a time. f is integrated only over the axes that it reads, and
    once for all the cells that differ along the others alone.
    """
    axes = [axis for axis in range(space.states) if f.reads(axis)] or [0]
    read = Space([space.edges[k] for k in axes], space.degree, [space.sites[k] for k in axes])
    index = space.index(cells)
    distinct, which = np.unique(
        np.ravel_multi_index([index[k] for k in axes], read.grid), return_inverse=True
    )
    others = tuple(axis for axis in range(space.states) if axis not in axes)
    tolerances = tolerance / influence(mesh, setting).max(others).ravel()

    def values(*x: Array) -> Array:
        return f.finite(*(x[axes.index(k)] if k in axes else y for k, y in enumerate(space.box[:, 0])))

    tuning, means = Tuning(len(axes)), np.zeros((len(distinct), (space.degree + 1) ** len(axes)))
    depth, most = tuning.load_depth, tuning.load_boxes * 2**order
    for first in range(0, len(distinct), tuning.load_cells):
        share = distinct[first : first + tuning.load_cells]
        means[first : first + len(share)] = _integrate(values, read, share, tolerances[share], depth, most)

    factors = [
        np.ones(space.degree + 1) if k in axes else space.element.mass.sum(0) for k in range(space.states)
    ]
    shape = [space.degree + 1 if k in axes else 1 for k in range(space.states)]
    parts = means[which].reshape(len(cells), *shape) * math.prod(np.ix_(*factors))
    return (parts.T * space.sizes(cells).prod(0)).T.reshape(len(cells), (space.degree + 1) ** space.states)


def joined(parts: Array) -> Array:
    """The loads on a line from those of its cells: the last two axes, (cell, node), become one."""
    p = parts.shape[-1] - 1
    loads = np.zeros((*parts.shape[:-2], parts.shape[-2] * p + 1))
    loads[..., :-1] = parts[..., :p].reshape(*parts.shape[:-2], -1)
    loads[..., p::p] += parts[..., p]
    return loads


def _halved(owner: Indices, corner: Array, size: Array, along: Mask) -> tuple[Indices, Array, Array]:
    """The boxes, each cut in two along the axes marked for it. All but `owner` have the axes (state, box)."""
    for axis in range(len(along)):
        chosen = np.flatnonzero(along[axis])
        size = np.where(along & (np.arange(len(along)) == axis)[:, None], size / 2, size)
        boxes = np.append(np.arange(len(owner)), chosen)
        owner, corner, size, along = owner[boxes], corner[:, boxes], size[:, boxes], along[:, boxes]
        corner[axis, len(boxes) - len(chosen) :] += size[axis, chosen]
    return owner, corner, size


def _integrate(
    f: Callable[..., Array], space: Space, cells: Indices, tolerances: Array, depth: int, most: int
) -> Array:
    """The mean of f v over each cell, with axes (cell, node).

    Each cell is first halved `depth` times along every axis. Then a box is halved along each axis on which
    the larger of f's two highest Legendre coefficients, times the box's share of the cell, exceeds the
    tolerance; unless its cell would then have more than `most` unfinished boxes.
    """
    (t, w, highest), d = lobatto_rule(), space.states
    index, widths = space.index(cells), space.sizes(cells)
    origins = np.array([space.edges[k][i] for k, i in enumerate(index)])
    weights, parts = outer([w[None]] * d), np.zeros((len(cells), (space.degree + 1) ** d))
    shapes = np.where(np.eye(d), len(t), 1)  # of each axis's points in a box's grid
    first = np.indices((len(cells), *[2**depth] * d)).reshape(d + 1, -1)
    owner, corner, size = first[0], first[1:].astype(float) / 2**depth, np.full(first[1:].shape, 0.5**depth)
    for halvings in range(depth, _DEEPEST + 1):
        local, share = corner[..., None] + size[..., None] * t, size.prod(0)
        places = origins[:, owner, None] + widths[:, owner, None] * local
        grid = f(*(space.snapped(k, places[k]).reshape(-1, *shape) for k, shape in enumerate(shapes)))
        values = grid.reshape(len(owner), -1)
        tails = [np.abs(grid.swapaxes(k + 1, -1) @ highest.T).reshape(len(owner), -1) for k in range(d)]
        roughness = np.max(tails, axis=2) - _ROUNDING * np.abs(values).max(1)
        along = (roughness * share > tolerances[owner]) & (halvings < _DEEPEST)
        split = along.any(0)
        split &= (np.bincount(owner, split * 2 ** along.sum(0), len(cells)) <= most)[owner]
        sums = values[~split] * weights * share[~split, None]
        # Sum over one axis after another. Few boxes differ along one, and their middles tell them apart.
        for places, middles in zip(local[:, ~split], (corner + size / 2)[:, ~split], strict=True):
            _, distinct, which = np.unique(middles, return_index=True, return_inverse=True)
            table = space.element.tabulate(places[distinct])[0, which]
            sums = sums.reshape(len(sums), len(t), math.prod(sums.shape[1:]) // len(t)).mT @ table
        np.add.at(parts, owner[~split], sums.reshape(-1, parts.shape[1]))
        if not split.any():
            break
        owner, corner, size = _halved(owner[split], corner[:, split], size[:, split], along[:, split])
    return parts
