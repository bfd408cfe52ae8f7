"""The jump integral for one state, as a dense matrix. No small jump is dropped.

At a quadrature point x, jumps that stay in x's cell meet a polynomial, so Taylor's formula and the
measure's truncated moments give their part exactly. The others are integrated by Gauss's rule
between the mesh's vertices and the measure's panels, where basis and density are both smooth.
Jumps smaller than 1 are compensated, with the same rule.
"""

import math

import numpy as np

from levysde.drivers.measure import JumpSide
from levysde.support.arrays import Array, Indices
from levysde.support.quadrature import unit_rule
from rothe.fem.setting import Setting
from rothe.fem.space import Space

_INTERVALS = 20_000  # at a time, which keeps the work in the processor's cache
_LONGEST = 1e30  # a longer jump would overflow its powers


def jump_matrix(setting: Setting, space: Space, nodes: int) -> tuple[Array, Array]:
    """∫ v J u for all basis functions u and v, and the loads of the two `setting.outside` values.

    `nodes` is the size of the Gauss rule.
    """
    element, p = space.element, space.degree
    matrix, loads = np.zeros((space.size, space.size)), np.zeros((2, space.size))
    chunks = math.ceil(space.cells * (p + 2) * (space.cells / 2 + 20) / _INTERVALS)
    everywhere = np.arange(space.cells)
    x = space.points(everywhere)
    terms = [
        (side, side.sign * a)
        for sides, a in zip(setting.sides, setting.query.dynamics.coefficient_at(x)[0], strict=True)
        for side in sides
    ]
    taylor = [_own_cell(space, side, stride) for side, stride in terms]
    for cells in np.array_split(everywhere, min(chunks, space.cells)):
        rows = _Rows(setting, space, cells)
        for (side, stride), (leaving, near) in zip(terms, taylor, strict=True):
            rows.taylor += near[:, cells]
            rows.add(side, stride[cells].ravel(), leaving[cells].ravel(), nodes)
        values = rows.powers.transpose(1, 2, 0) @ element.monomials
        values = values.reshape(len(cells), p + 2, space.cells, p + 1)
        values[np.arange(len(cells)), :, cells] += np.einsum(
            "kcq,kqn->cqn", rows.taylor, element.at_rule[: p + 1]
        )
        tests = element.at_rule[0].T * space.weights(cells)[:, None, :]
        blocks = _join(tests @ _join(values).reshape(len(cells), p + 2, space.size), first=True)
        matrix[p * cells[0] : p * cells[-1] + p + 1] += blocks
        loads += [space.test(cells, part) for part in rows.outside]
    return matrix, loads


def _join(parts: Array, *, first: bool = False) -> Array:
    """Merge the axes (cell, node), the last two or the first two, adding at shared vertices."""
    if first:
        return _join(np.moveaxis(parts, (0, 1), (-2, -1))).T
    p = parts.shape[-1] - 1
    joined = np.zeros((*parts.shape[:-2], parts.shape[-2] * p + 1))
    joined[..., :-1] = parts[..., :p].reshape(*parts.shape[:-2], -1)
    joined[..., p::p] += parts[..., p]
    return joined


def _own_cell(space: Space, side: JumpSide, stride: Array) -> tuple[Array, Array]:
    """The size of jump that leaves each point's cell, and the factors of the smaller jumps on each
    reference derivative. A jump of size z moves the state by stride·z."""
    t = space.element.rule[0]
    pace = stride / space.widths[0][:, None]
    leaving = np.where(pace > 0, 1 - t, t) / np.maximum(np.abs(pace), 1 / _LONGEST)
    leaving = leaving.clip(side.edges[0], side.edges[-1])
    factors = np.zeros((space.degree + 1, *pace.shape))
    if leaving.max() > 1:
        factors[1] = pace * side.moment(1, 1.0, np.maximum(leaving, 1))
    for k in range(2, space.degree + 1):
        factors[k] = pace**k * side.moment(k, 0, leaving) / math.factorial(k)
    return leaving, factors


class _Rows:
    """J u at the quadrature points of some cells.

    `taylor` multiplies the derivatives of u at the point, and `powers`, with axes (power, point,
    cell), the coefficients of u in each cell. `outside` is what lands beyond the domain.
    """

    def __init__(self, setting: Setting, space: Space, cells: Indices) -> None:
        self.setting, self.space = setting, space
        self.x = space.points(cells).ravel()
        self.widths = space.widths[0][cells, None]
        self.taylor = np.zeros((space.degree + 1, len(cells), space.degree + 2))
        self.powers = np.zeros((space.degree + 1, len(self.x), space.cells))
        self.outside = np.zeros((2, len(self.x)))

    def add(self, side: JumpSide, stride: Array, leaving: Array, nodes: int) -> None:
        """Add the jumps of one side that leave the point's cell."""
        space, x = self.space, self.x
        (vertices,), (widths,) = space.edges, space.widths
        panels = np.append(side.edges[side.edges > leaving.min()], 1.0)
        meeting = (vertices - x[:, None]) / np.where(np.abs(stride) < 1e-200, 1e-200, stride)[:, None]
        cuts = np.hstack([meeting, np.broadcast_to(panels, (len(x), len(panels))), leaving[:, None]])
        cuts = np.sort(cuts.clip(leaving[:, None], side.edges[-1]))
        point, k = np.nonzero((cuts[:, 1:] > cuts[:, :-1]) & (stride != 0)[:, None])
        low, high = cuts[point, k], cuts[point, k + 1]

        t, weight = (part[:, None] for part in unit_rule(nodes))
        z = low + (high - low) * t
        rates = (high - low) * weight * side.density(z)
        shape = self.taylor.shape[1:]
        compensated = np.bincount(point, np.einsum("ni,ni->i", rates, z) * (high <= 1), len(x))
        self.taylor[0] -= np.bincount(point, rates.sum(0), len(x)).reshape(shape)
        self.taylor[1] -= (stride * compensated).reshape(shape) / self.widths

        start, step = x[point], stride[point]
        middle = start + step * (low + high) / 2
        out = np.flatnonzero((middle < vertices[0]) | (middle > vertices[-1]))
        landed = self.setting.landing((start[out] + step[out] * z[:, out])[None], rates[:, out])
        self.outside += [np.bincount(point[out], part.sum(0), len(x)) for part in landed]

        cell = space.locate(0, middle)
        z *= 2 * step / widths[cell]
        z += (
            2 * (start - vertices[cell]) / widths[cell] - 1
        )  # now the landing place in its cell, from -1 to 1
        rates[:, out] = 0
        slot = point * space.cells + cell
        for powers in self.powers:
            powers += np.bincount(slot, rates.sum(0), powers.size).reshape(powers.shape)
            rates *= z
