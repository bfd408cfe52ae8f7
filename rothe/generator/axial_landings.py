"""Where an event lands that moves one state, by an amount that no other state affects: a dense matrix.

At each quadrature point x it gives E u(x + move(x, marks)). The continuous mark of the largest effect is
cut wherever the landing place crosses a vertex, a barrier or a kink of the rebate, and Gauss's rule
integrates each piece. The other marks have a rule of their own, as the integrand is then smooth in them.

If no mark is continuous, that mean is as rough in x as u is, and the cell's rule would alias it. Then the
cell is cut in the same way, and the points get the values of the mean's L² projection on polynomials.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array

from levysde.formula.kinks import line
from levysde.model.event import Event
from levysde.support.arrays import Array, Indices, Mask
from levysde.support.quadrature import interval_rule
from rothe.fem import Setting, Space
from rothe.fem.breaks import landing_levels
from rothe.generator.arrivals import arrive, require_defined, values_outside
from rothe.generator.cuts import Intervals, cut
from rothe.generator.event_rules import EventRules
from rothe.generator.kronecker import Kronecker

_PIECES = 10_000  # at a time, which keeps the work in the processor's cache
_CHANCE_NODES = 4  # for the chance of a panel, which only decides whether it is halved


def _lines(space: Space, cells: Indices, axis: int) -> tuple[Array, Indices]:
    """A state on each line along the axis through the cells' quadrature points, and each point's line."""
    places, y = space.point_places(cells), space.points(cells)
    places[axis] = 0
    numbers = np.ravel_multi_index(tuple(places), places.max((1, 2), initial=0) + 1)
    _, first, lines = np.unique(numbers, return_index=True, return_inverse=True)
    return y.reshape(len(y), -1)[:, first], lines.reshape(numbers.shape)


class AxialLandings:
    """E u(landing place) at the quadrature points of some cells, where the event is `active`.

    Attributes:
        matrix: on the line along the axis, from the values at the nodes to the means at the points.
        outside: at the cells' points, the means of the pair of exterior values.
        projected: whether the means are projected, so that the cells' rule misses nothing of them.
    """

    def __init__(
        self,
        setting: Setting,
        space: Space,
        cells: Indices,
        event: Event,
        active: Mask,
        rules: EventRules,
        axis: int,
    ) -> None:
        self.setting, self.space, self.event, self.rules, self.axis = setting, space, event, rules, axis
        self.projected = rules.inner is None and space.sites[axis] is None
        self._levels, t = landing_levels(setting, space, axis, rules.order), space.element.rule[0]
        self._along, places = space.axis_points(axis, t).ravel(), space.point_places(cells)[axis]
        self._across, lines = _lines(space, cells, axis)

        count = len(self._along)
        self.matrix, self._total = np.zeros((count, space.shape[axis])), np.zeros(count)
        self._outside = np.zeros((2, count, len(self._across.T)))
        self._integrate(np.unique(places[active]))
        total = np.where(self._total > 0, self._total, 1)[:, None]  # 1, but for the tails that are left out
        self.matrix /= total
        self.outside, self._cells = (self._outside / total)[:, places, lines], cells

    @cached_property
    def _inside(self) -> Kronecker:
        space = self.space
        factors = [self.matrix if k == self.axis else space.line(k).at_points() for k in range(space.states)]
        return Kronecker(factors, space.point_numbers(self._cells))

    def __call__(self, u: Array) -> Array:
        """The part that lands inside, on a whole vector, with axes (cell, point)."""
        return self._inside(u)

    def sparse(self) -> csr_array:
        """The same as a matrix, with a row for each of the cells' points."""
        return self._inside.sparse()

    def _states(self, x: Array) -> Array:
        return line(self.setting.query.starts[:, 0], self.axis, x.ravel()).reshape(-1, *x.shape)

    def _landings(self, x: Array, marks: Array) -> Array:
        """The landing places along the axis from the places x, or x itself where the move is undefined."""
        moves = self.event.moves(self._states(x), marks)[self.axis]
        return x + np.where(np.isnan(moves), 0, moves.clip(-1e150, 1e150))

    def _integrate(self, points: Indices) -> None:
        """Pair each atom of the outer rule with each point, or with each cell if the mean is projected."""
        inner, (marks, chances) = self.rules.inner, self.rules.outer
        add: Callable[[Indices, Array, Array], None]
        if inner:
            add, places, work = self._add_over_mark, points, len(inner.panels[0].T) + len(self._levels) // 2
        elif self.projected:
            add, places, work = (
                self._add_over_cell,
                np.unique(points // (self.space.degree + 2)),
                _CHANCE_NODES,
            )
        else:
            add, places, work = self._add_at_points, points, 1
        rows = len(places) * len(chances)
        for first in range(0, rows, step := 1 + _PIECES // work):
            place, atom = np.divmod(np.arange(first, min(first + step, rows)), len(chances))
            add(places[place], marks[:, None, atom], chances[atom])

    def _cut(
        self, intervals: Intervals, landing: Callable[..., Array], matters: Callable[..., Array]
    ) -> Intervals:
        return cut(intervals, landing, matters, self._levels, float(self.setting.reach.scale[self.axis]))

    def _add_at_points(self, points: Indices, marks: Array, chances: Array) -> None:
        self._add(points[None], self._along[None, points], marks, chances[None, None])

    def _add_over_mark(self, points: Indices, marks: Array, chances: Array) -> None:
        rule, x = self.rules.inner, self._along[None, points]
        assert rule is not None

        def with_mark(row: Indices, z: Array) -> Array:
            full = np.repeat(marks[..., row], len(z), axis=1)
            full[rule.index] = z
            return full

        def gauss(pieces: Intervals, nodes: int) -> tuple[Array, Array]:
            z, w = (np.ascontiguousarray(part.T) for part in interval_rule(pieces.low, pieces.high, nodes))
            return z, w * rule.law.density(z) * chances[pieces.row]

        (panels, atoms, shares), every = rule.panels, np.arange(len(points))
        for z, share in zip(atoms, shares, strict=True):
            self._add_at_points(points, with_mark(every, np.full((1, 1), z)), share * chances)
        pieces = self._cut(
            Intervals(np.repeat(every, len(panels.T)), *np.tile(panels, len(points))),
            lambda row, z: self._landings(x[:, row], with_mark(row, z)),
            lambda parts, misfits: misfits * gauss(parts, _CHANCE_NODES)[1].sum(0) > rule.negligible,
        )
        z, w = gauss(pieces, 4 + 2 * rule.order)
        self._add(points[None, pieces.row], x[:, pieces.row], with_mark(pieces.row, z), w[None])

    def _add_over_cell(self, cells: Indices, marks: Array, chances: Array) -> None:
        """The projection at a point is ∫ ℓ·mean / w, for its Lagrange polynomial ℓ and its weight w."""
        edges, widths = self.space.edges[self.axis][cells], self.space.widths[self.axis][cells]
        row, low, high = self._cut(
            Intervals(np.arange(len(cells)), np.zeros(len(cells)), np.ones(len(cells))),
            lambda row, t: self._landings(edges[row] + widths[row] * t, marks[..., row]),
            lambda parts, misfits: misfits * (parts.high - parts.low) > self.rules.negligible,
        )
        points, degree = self.space.element.rule[0], self.space.degree + 1
        t, w = (
            np.ascontiguousarray(part.T) for part in interval_rule(low, high, degree - 1 + self.rules.order)
        )
        kernel = legvander(2 * points - 1, degree) * (2 * np.arange(degree + 1) + 1)
        weights = np.tensordot(kernel, legvander(2 * t - 1, degree), (1, 2)) * (w * chances[row])
        targets = len(points) * cells[row] + np.arange(len(points))[:, None]
        self._add(targets, edges[row] + widths[row] * t, marks[..., row], weights)

    def _add(self, targets: Indices, start: Array, marks: Array, weights: Array) -> None:
        """Add pieces whose nodes all land in one cell, or all outside, to the means at their target points.

        The weights have the axes (target, node, piece), and the starts and marks broadcast to the last two.
        """
        space, axis, centre = self.space, self.axis, weights.shape[1] // 2
        x = self._landings(start, marks)
        if (x == start).any():
            require_defined(self.setting, self.event, self._states(start), marks, np.abs(weights).max(0))
        middle, inside = arrive(self.setting, space, axis, np.broadcast_to(start, x.shape)[centre], x[centre])
        x = np.where(x == x[centre], middle, x)
        self._total += np.bincount(targets.ravel(), weights.sum(1).ravel(), len(self._total))
        self._add_outside(targets[:, ~inside], x[:, ~inside], weights[..., ~inside])

        cell, terms, sums = space.locate(axis, middle), weights * inside, []
        local = (2 * (x - space.edges[axis][cell]) / space.widths[axis][cell] - 1).clip(-1, 1)
        for _ in range(space.degree + 1):
            sums.append(terms.sum(1))
            terms *= local
        rows, first = self.matrix[targets.min() : targets.max() + 1], targets.min()
        slots = (targets - first) * rows.shape[1] + space.degree * cell + np.arange(len(sums))[:, None, None]
        values = np.tensordot(space.element.monomials, sums, (0, 0))
        rows += np.bincount(slots.ravel(), values.ravel(), rows.size).reshape(rows.shape)

    def _add_outside(self, targets: Indices, x: Array, weights: Array) -> None:
        for first in range(0, len(x.T), step := 1 + _PIECES // max(len(self._across.T), 1)):
            part = slice(first, first + step)
            y = [x[:, part, None] if k == self.axis else others for k, others in enumerate(self._across)]
            chances = np.abs(weights[..., part, None]).max(0) + 1e-300
            values = values_outside(self.setting, np.array(np.broadcast_arrays(*y)), chances)
            sums = np.einsum("knpa,tnp->ktpa", values, weights[..., part] / chances[..., 0])
            np.add.at(self._outside.swapaxes(0, 1), targets[:, part], np.moveaxis(sums, 0, 2))
