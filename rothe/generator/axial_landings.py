"""Where an event lands that moves one state, by an amount that no other state affects: a dense matrix.

At each quadrature point x it gives E u(x + move(x, marks)). The continuous mark of the largest effect is
cut wherever the landing place crosses a vertex, a barrier or a kink of the rebate, and Gauss's rule
integrates each piece. The other marks have a rule of their own, as the integrand is then smooth in them.
"""

import math

import numpy as np

from levysde.formula.kinks import line
from levysde.model.event import Event
from levysde.support.arrays import Array, Indices, Mask
from levysde.support.quadrature import interval_rule
from rothe.fem import Setting, Space
from rothe.fem.breaks import landing_levels
from rothe.fem.load import lobatto_rule
from rothe.fem.roots import crossings
from rothe.fem.space import grid_points
from rothe.generator.arrivals import arrive, require_defined, values_outside
from rothe.generator.dense_jumps import join_cells
from rothe.generator.mark_rules import MarkRule, combined, negligible_chance

_PIECES = 20_000  # at a time, which keeps the work in the processor's cache
_EXACT_ATOMS = 1000  # times 2^order: so many are summed as they are, which a barrier needs
_OUTER = 2.0  # times the plane's nodes for the other marks: one state is asked for two more digits
_DEEPEST = 50  # halvings of a panel, which reach rounding
_MARGIN = 0.1  # of its range: how far a landing place that turns may go beyond its samples
_TRIED_MARKS = 7  # combinations at which a move is tried for an effect of the other state


def only_axis(space: Space, event: Event) -> int | None:
    """The one axis along which an event moves, if the other state has no effect on the move."""
    axes = [axis for axis in range(space.states) if event.moves_along(axis)] or [0]
    if len(axes) > 1 or space.states == 1:
        return None if len(axes) > 1 else 0
    rule, y = event.rough_rule[0], np.array(np.meshgrid(*map(space.axis_nodes, (0, 1)), indexing="ij"))
    for marks in rule.T[np.linspace(0, len(rule.T) - 1, _TRIED_MARKS).astype(int)]:
        if np.diff(np.nan_to_num(event.moves(y, marks)[axes[0]]), axis=1 - axes[0]).any():
            return None
    return axes[0]


class AxialLandings:
    """E u(landing place) at the quadrature points of some cells, where the event is `active`.

    Attributes:
        matrix: on the line along the axis, from the values at the nodes to the means at the points.
        outside: at the cells' points, the means of the pair of exterior values.
    """

    def __init__(
        self,
        setting: Setting,
        space: Space,
        cells: Indices,
        event: Event,
        active: Mask,
        axis: int,
        order: int,
    ) -> None:
        self.setting, self.space, self.event, self.axis, self.order = setting, space, event, axis, order
        t, p = space.element.rule[0], space.degree
        self._along = [space.axis_points(k, t).ravel() for k in range(space.states)]
        numbers = [(len(t) * i[:, None] + np.arange(len(t))).astype(float) for i in space.index(cells)]
        self._places = tuple(grid_points(numbers).astype(int))  # of the cells' points on that grid
        self._levels, self._negligible = (
            landing_levels(setting, space, axis),
            negligible_chance(setting, event, order),
        )
        count = len(self._along[axis])
        self._powers = np.zeros((p + 1, count, space.grid[axis]))
        self._outside = np.zeros((2, count, math.prod(map(len, self._along)) // count))
        self._integrate(np.unique(self._places[axis][active]))
        self.matrix = join_cells(self._powers.transpose(1, 2, 0) @ space.element.monomials)
        self.outside = np.array([self._at_cells(part) for part in self._outside])
        del self._powers, self._outside

    def _at_cells(self, values: Array) -> Array:
        """From the axes (point along the axis, point across) to (cell, point)."""
        return values[self._places[self.axis], self._places[1 - self.axis] if self.space.states > 1 else 0]

    def __call__(self, u: Array) -> Array:
        """The part that lands inside, in the plane, with axes (cell, point)."""
        space, p = self.space, self.space.degree
        landed = self.matrix @ np.moveaxis(u.reshape(space.shape), self.axis, 0)
        by_cell = np.lib.stride_tricks.sliding_window_view(landed, p + 1, axis=1)[:, ::p]
        return self._at_cells((by_cell @ space.element.at_rule[0].T).reshape(len(landed), -1))

    def _landings(self, points: Indices, marks: Array) -> Array:
        """The landing places along the axis. The marks have the axes (mark, ..., one for each point)."""
        y = line(self.setting.query.starts[:, 0], self.axis, self._along[self.axis][points])
        return (y[self.axis] + self.event.moves(y, marks)[self.axis]).clip(-1e150, 1e150)

    def _integrate(self, points: Indices) -> None:
        rules = [MarkRule(self.setting, self.event, k, self.order) for k in range(len(self.event.marks))]
        inner = max(
            (rule for rule in rules if not rule.law.atoms), key=lambda rule: rule.effect, default=None
        )
        exact = (
            inner is None and math.prod(len(rule.fine[0]) for rule in rules) <= _EXACT_ATOMS * 2**self.order
        )
        refinement = _OUTER if inner or len(rules) > 1 else _EXACT_ATOMS / 10
        one = np.zeros(1), np.ones(1)
        marks, chances = combined(
            [one if r is inner else r.fine if exact else r.coarse(refinement) for r in rules]
        )
        work = len(inner.panels[0].T) + len(self._levels) // 2 if inner else 1
        rows = len(points) * len(chances)
        for row in np.array_split(np.arange(rows), 1 + rows * work // _PIECES):
            point, outer = np.divmod(row, len(chances))
            if inner:
                self._cut(inner, points[point], marks[:, outer], chances[outer])
            else:
                self._add(points[point], marks[:, None, outer], chances[None, outer])

    def _cut(self, rule: MarkRule, points: Indices, marks: Array, chances: Array) -> None:
        """Integrate over one continuous mark, for rows of a point, the other marks and their chance."""

        def with_mark(rows: Indices, z: Array) -> Array:
            full = np.repeat(marks[:, None, rows], len(z), axis=1)
            full[rule.index] = z
            return full

        def landings(rows: Indices, z: Array) -> Array:
            return np.nan_to_num(self._landings(points[rows], with_mark(rows, z)))

        (panels, atoms, shares), every = rule.panels, np.arange(len(points))
        if len(atoms):
            self._add(
                np.tile(points, len(atoms)), *self._atoms(with_mark(every, atoms[:, None]), shares, chances)
            )
        rows, (low, high) = np.repeat(every, len(panels.T)), np.tile(panels, len(points))
        (t, w, highest), scale, found = lobatto_rule(), self.setting.reach.scale[self.axis], []
        for depth in range(_DEEPEST + 1):
            z = low + (high - low) * t[:, None]
            x = landings(rows, z)
            (least, most), steps, size = (x.min(0), x.max(0)), np.diff(x, axis=0), np.abs(x).max(0)
            turns = np.minimum(steps.max(0), -steps.min(0)) > 1e-13 * size
            zones = np.searchsorted(
                self._levels, [least - _MARGIN * (most - least), most + _MARGIN * (most - least)]
            )
            misfit = np.where(turns & (zones[0] != zones[1]), 1, np.abs(highest @ x).max(0) / (scale + size))
            split = (misfit > 1e-13) & (depth < _DEEPEST)
            chance = (high - low)[split] * (w[1:-1] @ rule.law.density(z[1:-1, split]))
            split[split] = misfit[split] * chance * chances[rows[split]] > self._negligible / 10
            found.append([part[..., ~split] for part in (rows, np.array([low, high]), x[[0, -1]])])
            if not split.any():
                break
            middle = (low + high)[split] / 2
            rows, low, high = (
                np.tile(rows[split], 2),
                np.append(low[split], middle),
                np.append(middle, high[split]),
            )
        rows, ends, values = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))

        panel, _, places = crossings(lambda k, z: landings(rows[k], z[None])[0], ends, values, self._levels)
        after, counts = np.searchsorted(panel, np.arange(len(rows))), np.bincount(panel, minlength=len(rows))
        low, high = np.insert(places, after, ends[0]), np.insert(places, after + counts, ends[1])
        rows = np.repeat(rows, counts + 1)[high > low]
        z, w = (part.T for part in interval_rule(low[high > low], high[high > low], 4 + 2 * self.order))
        self._add(points[rows], with_mark(rows, z), w * rule.law.density(z) * chances[rows])

    @staticmethod
    def _atoms(marks: Array, shares: Array, chances: Array) -> tuple[Array, Array]:
        return marks.reshape(len(marks), 1, -1), np.outer(shares, chances).reshape(1, -1)

    def _add(self, points: Indices, marks: Array, chances: Array) -> None:
        """Add pieces whose nodes all land in one cell, or all outside. `chances` has the axes (node, piece)."""
        space, axis, start = self.space, self.axis, self._along[self.axis][points]
        x = np.broadcast_to(self._landings(points, marks), chances.shape)
        if np.isnan(x).any():
            y = line(self.setting.query.starts[:, 0], axis, start)
            require_defined(self.setting, self.event, y, marks, np.isnan(x) * chances)
            x = np.where(np.isnan(x), start, x)
        middle, inside = arrive(self.setting, space, axis, start, x[len(x) // 2])
        x = np.where(x == x[len(x) // 2], middle, x)
        self._add_outside(points[~inside], x[:, ~inside], chances[:, ~inside])

        cell = space.locate(axis, middle)
        local = (2 * (x - space.edges[axis][cell]) / space.widths[axis][cell] - 1).clip(-1, 1)
        first, last = points.min(initial=len(self._outside[0]) - 1), points.max(initial=0)
        terms, slot = chances * inside, (points - first) * space.grid[axis] + cell
        for powers in self._powers[:, first : last + 1]:
            powers += np.bincount(slot, terms.sum(0), powers.size).reshape(powers.shape)
            terms *= local

    def _add_outside(self, points: Indices, x: Array, chances: Array) -> None:
        across = self._along[1 - self.axis] if self.space.states > 1 else np.zeros(1)
        for part in np.array_split(np.arange(len(points)), 1 + len(points) * len(across) // _PIECES):
            y = np.array(np.broadcast_arrays(x[:, part, None], across))[: self.space.states]
            values = values_outside(self.setting, y[::-1] if self.axis else y, chances[:, part, None])
            np.add.at(self._outside, (slice(None), points[part]), values.sum(1))
