"""Where an event lands with several states, for any move: a rule of marks, with no stored matrix."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from levysde.formula.kinks import line
from levysde.model.event import Event
from levysde.support.arrays import Array, Indices, Mask
from rothe.fem import Setting, Space
from rothe.generator.arrivals import arrive, require_defined, values_outside
from rothe.generator.event_rules import EventRules
from rothe.generator.gather import Gather
from rothe.generator.kronecker import Kronecker

_KEPT = 1 << 23  # landing places, which take 128 MB; any further ones are found anew for each product


class Landings:
    """E u(landing place) at the quadrature points of some cells, where the event is `active`.

    `outside` holds the means of the pair of exterior values there.
    """

    _most_kept = _KEPT

    def __init__(
        self,
        setting: Setting,
        space: Space,
        cells: Indices,
        event: Event,
        active: Mask,
        rules: EventRules,
        threads: int,
    ) -> None:
        self.setting, self.space, self.cells, self.event, self._active = setting, space, cells, event, active
        self._y = space.points(cells)[:, active]
        self.marks, self.chances = rules.coarse
        moved = [axis for axis in range(space.states) if event.moves_along(axis)] or [0]
        self.gather = Gather(space, moved, space.point_places(cells)[:, active], len(self.chances), threads)
        self._kept: list[Array] = []
        sums = np.zeros((2, len(self._y.T)))
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            y, inside = self._landings(marks, slice(None))
            sums[:, ~inside] += values_outside(setting, y[:, ~inside], chance)
            if len(self._kept) * len(y.T) < self._most_kept and self.gather.library:
                self._kept.append(self._rows(y, inside))
        self.outside = np.array([self._at_cells(part) for part in sums])

    def _rows(self, y: Array, inside: Mask) -> Array:
        """Landing places as the compiled loop takes them."""
        return np.where(inside, y[self.gather.moved], np.inf).T.copy()

    def _at_cells(self, values: Array) -> Array:
        result = np.zeros(self._active.shape)
        result[self._active] = values
        return result

    def _landings(self, marks: Array, share: slice) -> tuple[Array, Mask]:
        """The landing places from a share of the points, and which are inside."""
        start = self._y[:, share]
        moves = self.event.moves(start, marks)
        if (undefined := np.isnan(moves).any(0)).any():
            require_defined(self.setting, self.event, start, marks, self.chances.max())
            moves[:, undefined] = 0
        y = (start + moves).clip(-1e150, 1e150)
        places, inside = zip(
            *(arrive(self.setting, self.space, k, start[k], y[k]) for k in range(len(y))), strict=True
        )
        return np.array(places), np.all(inside, axis=0)

    def __call__(self, u: Array) -> Array:
        """The part that lands inside, on a whole vector, with axes (cell, point)."""
        sums, gather, function = np.zeros(len(self._y.T)), self.gather, self.gather.function(u)

        def work(share: slice) -> None:
            for k, (marks, chance) in enumerate(zip(self.marks.T, self.chances, strict=True)):
                if gather.library is None:
                    y, inside = self._landings(marks, share)
                    sums[share] += chance * inside * (self.space.evaluation_matrix(y) @ u)
                    continue
                y = self._kept[k][share] if k < len(self._kept) else self._rows(*self._landings(marks, share))
                gather.library.at_places(len(y), y, gather.offsets[share], chance, *function, sums[share])

        gather.run(work)
        return self._at_cells(sums)

    def sparse(self) -> csr_array:
        """The same as a matrix, with a row for each of the cells' points."""
        terms = []
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            y, inside = self._landings(marks, slice(None))
            places = np.full((len(y), self._active.size), np.inf)
            places[:, self._active.ravel()] = np.where(inside, y, np.inf)
            terms.append(chance * self.space.evaluation_matrix(places))
        return csr_array(sum(terms[1:], terms[0]))


class SeparableLandings(Landings):
    """The same where each state's move ignores the other states, which is several times as fast.

    An atom's landings are then a Kronecker product of matrices on lines. Atoms that differ only in the move
    of the first state share one product.
    """

    _most_kept = 0

    def _on_line(self, axis: int, marks: Array) -> tuple[Array, csr_array]:
        start = self.space.axis_points(axis, self.space.element.rule[0]).ravel()
        moves = self.event.moves(line(self.setting.query.starts[:, 0], axis, start), marks)[axis]
        x, inside = arrive(
            self.setting, self.space, axis, start, (start + np.nan_to_num(moves)).clip(-1e150, 1e150)
        )
        x[~inside] = np.inf
        return x, self.space.line(axis).evaluation_matrix(x[None])

    @cached_property
    def _products(self) -> list[Kronecker]:
        groups: dict[bytes, list[csr_array]] = {}
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            places, (first, *others) = zip(
                *(self._on_line(k, marks) for k in range(self.space.states)), strict=True
            )
            key = np.concatenate(places[1:]).tobytes()
            groups[key] = [chance * first + groups.get(key, [0])[0], *others]
        numbers = self.space.point_numbers(self.cells)
        return [Kronecker(factors, numbers) for factors in groups.values()]

    def __call__(self, u: Array) -> Array:
        return np.asarray(sum(product(u) for product in self._products))
