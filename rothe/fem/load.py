"""∫ f v for every basis function v, by a quadrature that halves its boxes wherever f is rough."""

from functools import cache
from itertools import product

import numpy as np

from levysde.formula.expression import Function
from levysde.support.arrays import Array, Indices
from rothe.fem.element import element
from rothe.fem.space import Space, grid_points, outer

_DEGREE = 9
_DEEPEST = 40
_CELLS_AT_ONCE = 64


@cache
def _rule() -> tuple[Array, Array, Array]:
    """Lobatto's points and weights, and the map from values to the two highest Legendre coefficients.

    The points include the ends, so no kink hides beside one, but stop short of a jump that is on one.
    """
    t = element(_DEGREE).nodes
    legendre = np.linalg.inv(np.polynomial.legendre.legvander(2 * t - 1, _DEGREE)).astype(float)
    return t.clip(1e-12, 1 - 1e-12), legendre[0], legendre[-2:]


def payoff_load(f: Function, space: Space, cells: Indices, tolerances: Array, most: int) -> Array:
    """The load from those cells. Each has a tolerance for the mean of f, and `most` boxes of a size."""
    parts = np.zeros((len(cells), (space.degree + 1) ** space.states))
    step = _CELLS_AT_ONCE * (16 if space.states == 1 else 1)
    for share in (slice(first, first + step) for first in range(0, len(cells), step)):
        parts[share] = _integrate(f, space, cells[share], tolerances[share], most)
    return space.collect(cells, parts * space.sizes(cells).prod(0)[:, None])


def _integrate(f: Function, space: Space, cells: Indices, tolerances: Array, most: int) -> Array:
    t, w, highest = _rule()
    d = space.states
    index, widths = space.index(cells), space.sizes(cells)
    origins = np.array([space.edges[k][i] for k, i in enumerate(index)])
    children = np.array(list(product((0, 1), repeat=d))).T
    weights = outer([w[None]] * d)
    parts = np.zeros((len(cells), (space.degree + 1) ** d))
    owner, corner = np.arange(len(cells)), np.zeros((d, len(cells)))
    first = 4 if d == 1 else 1  # a fine start, so that a narrow peak is seen
    for depth in range(_DEEPEST + 1):
        size = 0.5**depth
        split = np.ones(len(owner), dtype=bool)
        if depth >= first:
            local = corner[:, :, None] + size * t
            values = f.finite(*grid_points(list(origins[:, owner, None] + widths[:, owner, None] * local)))
            grid = values.reshape(-1, *[len(t)] * d)
            tails = [
                np.abs(np.moveaxis(grid, k + 1, -1) @ highest.T).reshape(len(grid), -1) for k in range(d)
            ]
            roughness = np.hstack(tails).max(1) - 1e-13 * np.abs(values).max(1)
            split = (roughness * size**d > tolerances[owner]) & (depth < _DEEPEST)
            split &= (np.bincount(owner, split, len(cells)) * 2**d <= most)[owner]
            done = ~split
            tables = space.element.tabulate(local[:, done])[0]
            sums = (values[done] * weights * size**d).reshape(-1, len(t), len(t) ** (d - 1)).mT @ tables[0]
            np.add.at(
                parts, owner[done], (sums.mT @ tables[1] if d == 2 else sums).reshape(-1, parts.shape[1])
            )
        if not split.any():
            break
        owner = np.repeat(owner[split], 2**d)
        corner = (corner[:, split, None] + size / 2 * children[:, None, :]).reshape(d, -1)
    return parts
