"""One term's jump integral on a line, as a dense matrix. No small jump is dropped.

    J u(x) = ∫ (u(x + a z) - u(x) - a z u'(x) 1{|z| < 1}) ν(dz),    a = a(x).

At a quadrature point x, jumps that stay in x's cell meet a polynomial, so Taylor's formula and the
measure's truncated moments give their part exactly. Those into distant cells are left to `Clusters`. The
others are integrated by Gauss's rule between the mesh's vertices and the measure's panels, where basis and
density are both smooth.
"""

import math

import numpy as np

from levysde.drivers.measure import JumpSide
from levysde.formula.kinks import line
from levysde.model.terms import Noise
from levysde.support.arrays import Array, Indices
from levysde.support.quadrature import unit_rule
from rothe.fem import Setting, Space
from rothe.fem.breaks import landing_levels
from rothe.generator.distant_cells import Clusters
from rothe.generator.exterior_loads import ExteriorLoads

_INTERVALS = 40_000  # of Gauss's rule at a time, which bounds the memory
_NEAR = 50  # about as many panels and near cells as the jumps from one point cross
_LONGEST = 1e25  # a longer jump would overflow its powers
_AT_REST = 1e-200  # a smaller coefficient moves nothing, and could not be divided by


def dense_jumps(
    setting: Setting, whole: Space, noise: Noise, order: int, axis: int = 0
) -> tuple[Array, Array]:
    """∫ v J u for all basis functions u and v on a line, and the loads of the pair of exterior values.

    With several states the line runs along the axis, and the noise must move that state alone, whatever the
    others are. The loads are those of the `whole` space.
    """
    space, p = Space([whole.edges[axis]], whole.degree), whole.degree
    x, tilt = space.axis_points(0, space.element.rule[0]), setting.tilt(noise)
    a = noise.column[axis].finite(*line(setting.query.starts[:, 0], axis, x.ravel())).reshape(x.shape)
    sides = noise.driver.tilted_sides(tilt) if tilt else noise.driver.sides
    levels = landing_levels(setting, whole, axis, order)
    clusters, exterior = Clusters(space, order), ExteriorLoads(setting, whole, axis, levels, order)
    matrix = np.zeros((space.size, space.size))
    chunks = x.size * (len(levels) - space.cells + _NEAR) / _INTERVALS
    for cells in np.array_split(np.arange(space.cells), min(math.ceil(chunks), space.cells)):
        rows = _Rows(space, cells, x[cells].ravel(), levels, order)
        for side in sides:
            rows.add(side, side.sign * a[cells].ravel(), clusters)
        matrix[p * cells[0] : p * cells[-1] + p + 1] += tested(space, cells, rows.total())
        if rows.leaving:
            points, places, rates = (np.concatenate(parts) for parts in zip(*rows.leaving, strict=True))
            exterior.add(cells[0] * x.shape[1] + points, places, rates)
    return matrix, exterior.tested()


def tested(space: Space, cells: Indices, values: Array) -> Array:
    """∫ v J u over neighbouring cells with axes (v, u), from J u with axes (cell, quadrature point, u)."""
    weights = space.widths[0][cells, None, None] * space.element.rule[1]
    blocks = space.element.at_rule[0].T * weights @ values
    rows, p = np.zeros((len(cells) * space.degree + 1, values.shape[-1])), space.degree
    rows[:-1].reshape(len(cells), p, -1)[:] = blocks[:, :p]
    rows[p::p] += blocks[:, p]
    return rows


def _own_cell(space: Space, side: JumpSide, pace: Array) -> tuple[Array, Array]:
    """The size of jump that leaves each point's cell, and the factors of the smaller jumps on each
    reference derivative. A jump of size z moves the state by pace·z widths of its cell.

    The factor on the k-th derivative is pace^k/k! ∫ z^k ν(dz), over the jumps that stay. For k = 1 only those
    above 1 count, as the others are compensated.
    """
    t, powers = np.resize(space.element.rule[0], len(pace)), range(2, space.degree + 1)
    least = np.where(pace > 0, 1 - t, t) / np.maximum(np.abs(pace), 1 / _LONGEST)
    least = least.clip(side.edges[0], side.edges[-1])
    factors = np.cumprod([np.ones_like(pace), *(pace / k for k in range(1, space.degree + 1))], axis=0)
    factors[0] = 0
    factors[1] *= side.moment(1, 1.0, np.maximum(least, 1)) if least.max() > 1 else 0
    factors[2:] *= side.moments_below(powers, least)
    return least, factors


def _pieces(low: Array, high: Array, edges: Array) -> tuple[Indices, Array, Array]:
    """Intervals within the edges, cut at them: the interval and the two ends of each piece, in order."""
    first = edges.searchsorted(low, side="right")
    counts = edges.searchsorted(high) - first + 1
    owner = np.arange(len(low)).repeat(counts)
    panel = np.arange(len(owner)) + (first - counts.cumsum() + counts)[owner]
    return owner, np.maximum(low[owner], edges[panel - 1]), np.minimum(high[owner], edges[panel])


class _Rows:
    """J u at the quadrature points x of some cells. Jumps are cut where they land on one of the `levels`.

    Gauss's rule is exact for the elements under a linear density, and has at least the four nodes that a
    panel of the density needs. Each quadrature order adds two nodes.

    Attributes:
        leaving: the jumps that land beyond the domain, in parts: the points, the places and the rates.
    """

    def __init__(self, space: Space, cells: Indices, x: Array, levels: Array, order: int) -> None:
        self._space, self._cells, self._x = space, cells, x
        self._widths = space.widths[0][cells].repeat(len(x) // len(cells))
        self._levels = np.concatenate([[-np.inf], levels, [np.inf]])
        self._before = int(self._levels.searchsorted(space.edges[0][0]))  # the intervals below the first cell
        t, w = unit_rule(max((space.degree + 3) // 2, 4) + 2 * order)
        self._rule = 2 * t - 1, 2 * w
        self._taylor = np.zeros((space.degree + 1, len(x)))  # multiplies the reference derivatives of u at x
        self._landed = np.zeros((len(x), space.size))  # multiplies u at the nodes
        self.leaving: list[tuple[Indices, Array, Array]] = []

    def total(self) -> Array:
        """J u with axes (cell, quadrature point, u), once all sides are added."""
        p, cells = self._space.degree, self._cells
        taylor = self._taylor.reshape(p + 1, len(cells), -1)
        values = self._landed.reshape(*taylor.shape[1:], -1)
        own = np.einsum("kcq,kqn->cnq", taylor, self._space.element.at_rule[: p + 1])
        values[np.arange(len(cells))[:, None], :, p * cells[:, None] + np.arange(p + 1)] += own
        return values

    def add(self, side: JumpSide, stride: Array, clusters: Clusters) -> None:
        """Add the jumps of one side. That of size z leads to x + stride·z."""
        least, factors = _own_cell(self._space, side, stride / self._widths)
        self._taylor += factors
        resting = np.abs(stride) < _AT_REST
        stride, least = np.where(resting, 1.0, stride), np.where(resting, np.inf, least)
        near = np.ones((len(self._x), len(self._levels) - 1), dtype=bool)  # for each point and interval
        cells = near[:, self._before : self._before + self._space.cells]
        cells[:] = False
        for first, last, points, distant in clusters.cover(side, self._x, stride, least):
            if distant:
                self._add_distant(side, points, stride[points], first, *clusters.rule(first, last))
            else:
                cells[points, first:last] = True
        self._add_near(side, stride, least, *near.nonzero())

    def _depart(self, points: Indices, rates: Array, moves: Array) -> None:
        """Add -u - a z u' 1{z < 1}, from the sums of the rates and of their compensated moves a z."""
        self._taylor[0] -= np.bincount(points, rates, len(self._x))
        self._taylor[1] -= np.bincount(points, moves, len(self._x)) / self._widths

    def _add_distant(
        self, side: JumpSide, points: Indices, stride: Array, first: int, y: Array, w: Array, moments: Array
    ) -> None:
        """Add the jumps into the cluster that starts at the cell `first`, by its rule."""
        moves, start = y - self._x[points, None], first * self._space.degree
        z = moves / stride[:, None]
        density = side.density(z) / np.abs(stride[:, None])
        self._depart(points, density @ w, (density * moves) @ w * (z[:, 0] < 1))
        self._landed[points, start : start + moments.shape[1]] += (density * w) @ moments

    def _add_near(
        self, side: JumpSide, stride: Array, least: Array, point: Indices, interval: Indices
    ) -> None:
        """Add the jumps above the size `least` from each of those points into its interval between levels."""
        x, step = self._x[point], stride[point]
        ends = (self._levels[interval] - x) / step, (self._levels[interval + 1] - x) / step
        low, high = np.maximum(np.minimum(*ends), least[point]), np.minimum(np.maximum(*ends), side.edges[-1])
        reached = np.flatnonzero(high > low)
        pair, low, high = _pieces(low[reached], high[reached], np.union1d(side.edges, 1.0))
        pair = reached[pair]
        point, cell, x, step = point[pair], interval[pair] - self._before, x[pair], step[pair]

        (s, w), middle, half = self._rule, (high + low) / 2, (high - low) / 2
        z = middle + half * s[:, None]
        density = side.density(z)
        moments = np.vander(s, self._space.degree + 1, increasing=True).T * w @ density * half
        self._depart(point, moments[0], step * (middle * moments[0] + half * moments[1]) * (high <= 1))

        inside = (cell >= 0) & (cell < self._space.cells)
        if len(out := np.flatnonzero(~inside)):
            places, rates = x[out] + step[out] * z[:, out], density[:, out] * half[out] * w[:, None]
            self.leaving.append((np.tile(point[out], len(s)), places.ravel(), rates.ravel()))
        parts = point, cell, x, step * middle, step * half, moments
        self._land(*(part.compress(inside, axis=-1) for part in parts))

    def _land(
        self, point: Indices, cell: Indices, x: Array, move: Array, spread: Array, moments: Array
    ) -> None:
        """Add pieces whose jumps lead to x + move + spread·s in a cell, from their moments of s in [-1, 1].

        The binomial theorem turns these into the moments of the cell's own coordinate in [-1, 1].
        """
        space, p, half = self._space, self._space.degree, self._space.widths[0][cell] / 2
        centre, ratio = (x - space.edges[0][cell] + move) / half - 1, spread / half
        power = np.ones(len(ratio))
        for moment in moments[1:]:
            power *= ratio
            moment *= power
        for k in range(p):
            moments[k + 1 :] += centre * moments[k:-1]
        entries = point * space.size + p * cell + np.arange(p + 1)[:, None]
        np.add.at(self._landed.reshape(-1), entries.ravel(), (space.element.monomials.T @ moments).ravel())
