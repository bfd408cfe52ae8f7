"""Where an event lands with several states, for any move: a rule of marks, with no stored matrix."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from levysde.model.event import Event
from levysde.support.arrays import Array, Indices, Mask
from rothe.fem import Setting, Space
from rothe.generator.arrivals import arrive, require_defined, values_outside
from rothe.generator.event_rules import EventRules
from rothe.generator.gather import Gather
from rothe.generator.separable import SeparableSum, axis_lines

_KEPT = 1 << 23  # landing places, which take 128 MB; any further ones are found anew for each product


class Landings:
    """E u(landing place) at the quadrature points of some cells, where the event is `active`.

    `outside` holds the means of the pair of exterior values there.
    """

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
        self._y, self._places = space.points(cells)[:, active], space.point_places(cells)[:, active]
        (self.marks, self.chances), self._threads = rules.coarse, threads
        sums = np.zeros((2, len(self._y.T)))
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            y, inside = self._landings(marks)
            outside = np.flatnonzero(~inside)
            sums[:, outside] += values_outside(setting, y[:, outside], chance)
        self.outside = np.array([self._at_cells(part) for part in sums])

    def _at_cells(self, values: Array) -> Array:
        result = np.zeros(self._active.shape)
        result[self._active] = values
        return result

    def _arrivals(self, axis: int, start: Array, moves: Array) -> tuple[Array, Mask]:
        return arrive(self.setting, self.space, axis, start, (start + moves).clip(-1e150, 1e150))

    def _landings(self, marks: Array, share: slice = slice(None)) -> tuple[Array, Mask]:
        """The landing places from a share of the points, and which are inside."""
        start = self._y[:, share]
        moves = self.event.moves(start, marks)
        if (undefined := np.isnan(moves).any(0)).any():
            require_defined(self.setting, self.event, start, marks, self.chances.max())
            moves[:, undefined] = 0
        places, inside = zip(*map(self._arrivals, range(len(start)), start, moves), strict=True)
        return np.array(places), np.all(inside, axis=0)

    @cached_property
    def _gather(self) -> Gather:
        moved = [axis for axis in range(self.space.states) if self.event.moves_along(axis)] or [0]
        return Gather(self.space, moved, self._places, len(self.chances), self._threads)

    def _rows(self, marks: Array, share: slice = slice(None)) -> Array:
        """The landing places as the compiled loop takes them."""
        y, inside = self._landings(marks, share)
        return np.where(inside, y[self._gather.moved], np.inf).T.copy()

    @cached_property
    def _kept(self) -> list[Array]:
        return [*map(self._rows, self.marks.T[: _KEPT // max(len(self._y.T), 1)])]

    def __call__(self, u: Array) -> Array:
        """The part that lands inside, on a whole vector, with axes (cell, point)."""
        sums, gather = np.zeros(len(self._y.T)), self._gather
        if gather.library is None:
            return np.reshape(sum(part @ u for part in self._matrices()), self._active.shape)
        function, kept = gather.function(u), self._kept

        def work(share: slice) -> None:
            for k, (marks, chance) in enumerate(zip(self.marks.T, self.chances, strict=True)):
                y = kept[k][share] if k < len(kept) else self._rows(marks, share)
                gather.library.at_places(len(y), y, gather.offsets[share], chance, *function, sums[share])

        gather.run(work)
        return self._at_cells(sums)

    def _matrices(self) -> Iterator[csr_array]:
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            y, inside = self._landings(marks)
            places = np.full((len(y), self._active.size), np.inf)
            places[:, self._active.ravel()] = np.where(inside, y, np.inf)
            yield chance * self.space.evaluation_matrix(places)

    def sparse(self) -> csr_array:
        """The same as a matrix, with a row for each of the cells' points."""
        return csr_array(sum(self._matrices()))


class SeparableLandings(Landings):
    """The same where each state's move ignores the other states, which allows a `SeparableSum`."""

    @cached_property
    def _lines(self) -> list[Array]:
        return axis_lines(self.setting, self.space)

    def _moves(self, marks: Array) -> list[Array]:
        return [self.event.moves(y, marks)[axis] for axis, y in enumerate(self._lines)]

    def _on_lines(self, moves: list[Array]) -> list[tuple[Array, Mask]]:
        return [self._arrivals(k, y[k], np.nan_to_num(moves[k])) for k, y in enumerate(self._lines)]

    def _landings(self, marks: Array, share: slice = slice(None)) -> tuple[Array, Mask]:
        if np.isnan(np.concatenate(moves := self._moves(marks))).any():
            return super()._landings(marks, share)
        pairs = list(zip(self._on_lines(moves), self._places[:, share], strict=True))
        return np.array([x[i] for (x, _), i in pairs]), np.all(
            [inside[i] for (_, inside), i in pairs], axis=0
        )

    @cached_property
    def _inside(self) -> SeparableSum:
        atoms = (self._on_lines(self._moves(marks)) for marks in self.marks.T)
        places = [
            np.array([np.where(inside, x, np.inf) for x, inside in axis]) for axis in zip(*atoms, strict=True)
        ]
        return SeparableSum(self.space, self.cells, places, self.chances, self._threads)

    def __call__(self, u: Array) -> Array:
        return self._inside(u)
