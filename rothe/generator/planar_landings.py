"""Where an event lands in the plane, for any move: a rule of marks, applied without a stored matrix."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from levysde.formula.kinks import line
from levysde.model.event import Event
from levysde.support.arrays import Array, Indices, Mask
from rothe.fem import Setting, Space
from rothe.generator.arrivals import arrive, require_defined, values_outside
from rothe.generator.event_rules import EventRules
from rothe.generator.gather import Gather

_KEPT = 1 << 23  # landing places, which take 128 MB; any further ones are found anew for each product


class PlanarLandings:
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
        self.gather = Gather(space, len(self._y.T), len(self.chances), threads)
        self._kept: list[Array] = []
        sums = np.zeros((2, len(self._y.T)))
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            y, inside = self._landings(marks, slice(None))
            sums[:, ~inside] += values_outside(setting, y[:, ~inside], chance)
            if len(self._kept) * len(y.T) < self._most_kept:
                self._kept.append(np.where(inside, y, np.inf))
        self.outside = np.array([self._at_cells(part) for part in sums])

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
            *(arrive(self.setting, self.space, k, start[k], y[k]) for k in (0, 1)), strict=True
        )
        return np.array(places), inside[0] & inside[1]

    def __call__(self, u: Array) -> Array:
        """The part that lands inside, with axes (cell, point)."""
        sums, library, function = np.zeros(len(self._y.T)), self.gather.library, self.gather.arguments(u)

        def work(share: slice) -> None:
            for k, chance in enumerate(self.chances):
                if k < len(self._kept):
                    y = self._kept[k][:, share]
                else:
                    y, inside = self._landings(self.marks[:, k], share)
                    y[:, ~inside] = np.inf
                if library is None:
                    sums[share] += chance * (self.space.evaluation_matrix(y) @ u)
                else:
                    library.add(len(y.T), *map(np.ascontiguousarray, y), chance, *function, sums[share])

        self.gather.run(work)
        return self._at_cells(sums)

    def sparse(self) -> csr_array:
        """The same as a matrix, with a row for each of the cells' points."""
        terms = []
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            y, inside = self._landings(marks, slice(None))
            places = np.full((2, self._active.size), np.inf)
            places[:, self._active.ravel()] = np.where(inside, y, np.inf)
            terms.append(chance * self.space.evaluation_matrix(places))
        return csr_array(sum(terms[1:], terms[0]))


class SeparableLandings(PlanarLandings):
    """The same where each state's move ignores the other state, which is several times as fast.

    An atom's landings are then a Kronecker product of two matrices on lines. Atoms that move the second state
    alike share one product.
    """

    _most_kept = 0

    def _on_line(self, axis: int, marks: Array) -> tuple[Array, csr_array]:
        start = self.space.axis_points(axis, self.space.element.rule[0]).ravel()
        moves = self.event.moves(line(self.setting.query.starts[:, 0], axis, start), marks)[axis]
        x, inside = arrive(
            self.setting, self.space, axis, start, (start + np.nan_to_num(moves)).clip(-1e150, 1e150)
        )
        x[~inside] = np.inf
        return x, Space([self.space.edges[axis]], self.space.degree).evaluation_matrix(x[None])

    @cached_property
    def _factors(self) -> tuple[csr_array, csr_array, Indices]:
        firsts: dict[bytes, csr_array] = {}
        seconds: dict[bytes, csr_array] = {}
        for marks, chance in zip(self.marks.T, self.chances, strict=True):
            (_, first), (x, second) = self._on_line(0, marks), self._on_line(1, marks)
            firsts[x.tobytes()], seconds[x.tobytes()] = firsts.get(x.tobytes(), 0) + chance * first, second
        places = self.space.point_places(self.cells)
        return vstack([*firsts.values()], format="csr"), hstack([*seconds.values()], format="csr"), places

    def __call__(self, u: Array) -> Array:
        first, second, places = self._factors
        half = (first @ u.reshape(self.space.shape)).reshape(
            second.shape[1] // self.space.shape[1], -1, self.space.shape[1]
        )
        return np.asarray(second @ half.mT.reshape(second.shape[1], -1))[places[1], places[0]]
