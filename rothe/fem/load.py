"""∫ f v for every basis function v, by a quadrature that halves its boxes wherever f is rough."""

import math
from itertools import product

import numpy as np

from levysde.formula.expression import Function
from levysde.support.arrays import Array, Indices
from rothe.fem.element import lobatto_rule
from rothe.fem.mesh import Mesh
from rothe.fem.setting import Setting
from rothe.fem.space import Space, grid_points, outer

_DEEPEST = 40  # halvings; a box of 2^-40 of its cell is near rounding
_ROUNDING = 1e-13  # of f: Legendre coefficients below it are noise


def adaptive_load(
    f: Function, tolerance: float, setting: Setting, mesh: Mesh, space: Space, cells: Indices, order: int
) -> Array:
    """The load of f from those cells, by adaptive Gauss-Lobatto quadrature.

    A cell may miss the mean of f by the tolerance over its influence on the points. Each quadrature order
    doubles the boxes of one size that a cell may have.
    """
    tolerances = tolerance / mesh.influence(setting).ravel()
    parts = np.zeros((len(cells), (space.degree + 1) ** space.states))
    step, most = setting.tuning.load_cells, setting.tuning.load_boxes * 2**order
    for share in (slice(first, first + step) for first in range(0, len(cells), step)):
        parts[share] = _integrate(f, setting, space, cells[share], tolerances[cells[share]], most)
    return space.collect(cells, parts * space.sizes(cells).prod(0)[:, None])


def _integrate(
    f: Function, setting: Setting, space: Space, cells: Indices, tolerances: Array, most: int
) -> Array:
    """The mean of f v over each cell, with axes (cell, node).

    A box is halved along every axis while its share of the cell, times the largest of f's two highest
    Legendre coefficients along any axis, exceeds the tolerance.
    """
    (t, w, highest), d = lobatto_rule(), space.states
    index, widths = space.index(cells), space.sizes(cells)
    origins = np.array([space.edges[k][i] for k, i in enumerate(index)])
    children = np.array(list(product((0, 1), repeat=d))).T
    weights = outer([w[None]] * d)
    parts = np.zeros((len(cells), (space.degree + 1) ** d))
    owner, corner = np.arange(len(cells)), np.zeros((d, len(cells)))
    for depth in range(_DEEPEST + 1):
        size, split = 0.5**depth, np.ones(len(owner), dtype=bool)
        if depth >= setting.tuning.load_depth:
            local = corner[:, :, None] + size * t
            places = origins[:, owner, None] + widths[:, owner, None] * local
            values = f.finite(*grid_points([space.snapped(k, x) for k, x in enumerate(places)]))
            grid = values.reshape(-1, *[len(t)] * d)
            tails = [np.abs(np.moveaxis(grid, k + 1, -1) @ highest.T) for k in range(d)]
            roughness = np.hstack(tails).reshape(len(grid), -1).max(1) - _ROUNDING * np.abs(values).max(1)
            split = (roughness * size**d > tolerances[owner]) & (depth < _DEEPEST)
            split &= (np.bincount(owner, split, len(cells)) * 2**d <= most)[owner]
            sums = values[~split] * weights * size**d
            for table in space.element.tabulate(local[:, ~split])[0]:  # sum over one axis after another
                sums = sums.reshape(len(sums), len(t), math.prod(sums.shape[1:]) // len(t)).mT @ table
            np.add.at(parts, owner[~split], sums.reshape(-1, parts.shape[1]))
        if not split.any():
            break
        owner = np.repeat(owner[split], 2**d)
        corner = (corner[:, split, None] + size / 2 * children[:, None, :]).reshape(d, -1)
    return parts
