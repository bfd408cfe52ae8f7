"""One term's jump integral on a line, as a dense matrix. No small jump is dropped.

    J u(x) = ∫ (u(x + a z) - u(x) - a z u'(x) 1{|z| < 1}) ν(dz),    a = a(x).

At a quadrature point x, jumps that stay in x's cell meet a polynomial, so Taylor's formula and the
measure's truncated moments give their part exactly. The others are integrated by Gauss's rule
between the mesh's vertices and the measure's panels, where basis and density are both smooth.
"""

import math

import numpy as np

from levysde.drivers.measure import JumpSide
from levysde.formula.kinks import line
from levysde.model.terms import Noise
from levysde.support.arrays import Array, Indices
from levysde.support.quadrature import unit_rule
from rothe.fem import Setting, Space
from rothe.fem.boundary import landing_values
from rothe.fem.breaks import landing_levels

_INTERVALS = 20_000  # at a time, which keeps the work in the processor's cache
_PANELS = 20  # about as many as a jump from one point crosses, beside half of the cells
_LONGEST = 1e30  # a longer jump would overflow its powers


def dense_jumps(
    setting: Setting, whole: Space, noise: Noise, order: int, axis: int = 0
) -> tuple[Array, Array]:
    """∫ v J u for all basis functions u and v on a line, and the loads of the pair of exterior values.

    In the plane the line runs along the axis, and the noise must move that state alone, whatever the other.
    Gauss's rule has 4 + 2·order nodes. Four are exact for elements of degree 6 under a linear density,
    and each quadrature order adds four degrees for the density.
    """
    space, p = Space([whole.edges[axis]], whole.degree), whole.degree
    element, everywhere = space.element, np.arange(space.cells)
    across = whole.axis_points(1 - axis, element.rule[0]).ravel() if whole.states > 1 else np.zeros(1)
    matrix, loads = np.zeros((space.size, space.size)), np.zeros((2, len(across), space.size))
    y = line(setting.query.starts[:, 0], axis, space.points(everywhere).ravel())
    a, tilt = noise.at(y)[axis].reshape(space.cells, -1), setting.tilt(noise)
    sides = noise.driver.tilted_sides(tilt) if tilt else noise.driver.sides
    taylor = [_own_cell(space, side, side.sign * a) for side in sides]
    levels = landing_levels(setting, whole, axis, order)
    chunks = math.ceil(space.cells * (p + 2) * ((len(levels) - 1) / 2 + _PANELS) / _INTERVALS)
    for cells in np.array_split(everywhere, min(chunks, space.cells)):
        rows = _Rows(setting, space, cells, levels, axis, across)
        for side, (leaving, near) in zip(sides, taylor, strict=True):
            rows.taylor += near[:, cells]
            rows.add(side, side.sign * a[cells].ravel(), leaving[cells].ravel(), 4 + 2 * order)
        values = (rows.powers.transpose(1, 2, 0) @ element.monomials).reshape(len(cells), p + 2, -1, p + 1)
        own = np.einsum("kcq,kqn->cqn", rows.taylor, element.at_rule[: p + 1])
        values[np.arange(len(cells)), :, cells] += own
        matrix[p * cells[0] : p * cells[-1] + p + 1] += tested(space, cells, _join(values))
        loads += [[space.assemble_load(cells, part) for part in parts] for parts in rows.outside]
    if whole.states > 1:
        other = Space([whole.edges[1 - axis]], p)
        tests = (
            other.at_points(np.arange(other.cells)).toarray().T
            * other.weights(np.arange(other.cells)).ravel()
        )
        loads = np.moveaxis(tests @ loads, 2, 1 + axis)
    return matrix, loads.reshape(2, -1)


def tested(space: Space, cells: Indices, values: Array) -> Array:
    """∫ v J u over neighbouring cells with axes (v, u), from J u with axes (cell, quadrature point, u)."""
    blocks = space.element.at_rule[0].T * space.weights(cells)[:, None, :] @ values
    rows, p = np.zeros((len(cells) * space.degree + 1, values.shape[-1])), space.degree
    rows[:-1] = blocks[:, :p].reshape(len(rows) - 1, -1)
    rows[p::p] += blocks[:, p]
    return rows


def _join(parts: Array) -> Array:
    """Merge the last two axes, (cell, node), adding at shared vertices."""
    p = parts.shape[-1] - 1
    joined = np.zeros((*parts.shape[:-2], parts.shape[-2] * p + 1))
    joined[..., :-1] = parts[..., :p].reshape(*parts.shape[:-2], -1)
    joined[..., p::p] += parts[..., p]
    return joined


def _own_cell(space: Space, side: JumpSide, stride: Array) -> tuple[Array, Array]:
    """The size of jump that leaves each point's cell, and the factors of the smaller jumps on each
    reference derivative. A jump of size z moves the state by stride·z.

    In a cell of width h the factor on the k-th derivative is (stride/h)^k/k! ∫ z^k ν(dz), over the jumps
    that stay. For k = 1 only those above 1 count, as the others are compensated.
    """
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
    cell), the coefficients of u in each cell. `outside` is what lands beyond the domain, for each
    of the values `across` of another state. Jumps are cut where they land on one of the `levels`.
    """

    def __init__(
        self, setting: Setting, space: Space, cells: Indices, levels: Array, axis: int, across: Array
    ) -> None:
        self.setting, self.space, self.levels = setting, space, levels
        self.axis, self.across = axis, across
        self.x = space.points(cells).ravel()
        self.widths = space.widths[0][cells, None]
        self.taylor = np.zeros((space.degree + 1, len(cells), space.degree + 2))
        self.powers = np.zeros((space.degree + 1, len(self.x), space.cells))
        self.outside = np.zeros((2, len(across), len(self.x)))

    def add(self, side: JumpSide, stride: Array, leaving: Array, nodes: int) -> None:
        """Add the jumps of one side that leave the point's cell, by a Gauss rule with that many nodes."""
        space, x = self.space, self.x
        (vertices,), (widths,) = space.edges, space.widths
        panels = np.append(side.edges[side.edges > leaving.min()], 1.0)
        meeting = (self.levels - x[:, None]) / np.where(np.abs(stride) < 1e-200, 1e-200, stride)[:, None]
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
        y = np.array([start[out] + step[out] * z[:, out]] * self.setting.query.states)
        others, chosen = np.arange(len(y)) != self.axis, rates[:, out]
        for k, other in enumerate(self.across):
            y[others] = other
            landed = landing_values(self.setting, y, chosen)
            self.outside[:, k] += [np.bincount(point[out], part.sum(0), len(x)) for part in landed]

        cell = space.locate(0, middle)
        z *= 2 * step / widths[cell]
        z += 2 * (start - vertices[cell]) / widths[cell] - 1  # the landing place in its cell, from -1 to 1
        rates[:, out] = 0
        slot = point * space.cells + cell
        for powers in self.powers:
            powers += np.bincount(slot, rates.sum(0), powers.size).reshape(powers.shape)
            rates *= z
