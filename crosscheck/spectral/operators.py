"""Steps on one periodic grid: diagonal where no coefficient depends on the state, and else dense."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from crosscheck.spectral.errors import NotConverged
from crosscheck.spectral.events import PeriodicEvent
from crosscheck.spectral.exponential import iterates, resolvent, semigroup
from crosscheck.spectral.grid import PeriodicGrid, defined
from crosscheck.spectral.symbols import Symbol
from levysde.formula.expression import Function
from levysde.model.problem import Query
from levysde.support.arrays import Array, Complex

_BLOCK = 1 << 17  # matrix entries worked on at a time


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    """It acts on u/exp(tilt·y). `reader` turns modes into the values at the points of the `query`."""

    query: Query
    symbol: Symbol
    grid: PeriodicGrid
    tilt: Array
    reader: Complex

    @abstractmethod
    def from_modes(self, modes: Complex) -> np.ndarray:
        """The vector that stands for the function with these Fourier coefficients."""

    @abstractmethod
    def read(self, u: np.ndarray) -> Array:
        """A vector's values at the points."""

    @abstractmethod
    def advance(
        self, frozen: Query, u: np.ndarray, running: Complex | None, rate: float, counts: Sequence[int]
    ) -> Iterator[np.ndarray]:
        """u after each of these numbers of steps of that rate, under a problem that does not read the time
        and whose running term has these modes."""

    @abstractmethod
    def _sampled(self, function: Function) -> Array:
        """A coefficient's values at the places where the symbol is taken."""

    def _symbols(self, frozen: Query) -> Callable[[slice], Complex]:
        """The symbol at a range of those places, with axes (place, mode)."""
        dynamics, discount, sampled = frozen.dynamics, frozen.claim.discount, self._sampled
        coefficient = np.stack([[*map(sampled, noise.column)] for noise in dynamics.noises], axis=1)
        drift = np.array([*map(sampled, dynamics.drift.column)]) if dynamics.drift else 0 * coefficient[:, 0]
        events = [PeriodicEvent.of(e, self.query, self.grid, sampled(e.rate)) for e in dynamics.events]
        loss = sampled(discount) if discount else None

        def at(places: slice) -> Complex:
            own = self.symbol(coefficient[..., places], drift[:, places], self.tilt + 1j * self.grid.waves)
            total = sum((event.symbol(places, self.tilt) for event in events), own)
            return total if loss is None else total - loss[places, None]

        return at


class Diagonal(Operator):
    """Its vectors are Fourier coefficients."""

    def from_modes(self, modes: Complex) -> Complex:
        return modes

    def read(self, u: Complex) -> Array:
        return (self.reader @ u).real

    def _sampled(self, function: Function) -> Array:
        return defined(function, self.query, self.query.starts[:, :1])

    def advance(
        self, frozen: Query, u: Complex, running: Complex | None, rate: float, counts: Sequence[int]
    ) -> Iterator[Complex]:
        """A step multiplies the mode k by q/(q - A(k)) and adds g/(q - A(k)). At fixed times the factor is
        exp(A(k)/q), and it adds g (exp(A(k)/q) - 1)/A(k)."""
        factor = symbol = self._symbols(frozen)(slice(1))[0]
        if self.symbol.law == "fixed":
            factor = np.exp(symbol / rate)
        elif self.symbol.law == "rothe":
            factor = rate / (rate - symbol)
        if running is None:
            for gap in np.diff([0, *counts]):
                yield (u := u * factor**gap)
            return
        weight = factor / rate
        if self.symbol.law == "fixed":
            weight = np.where(symbol == 0, 1 / rate, np.expm1(symbol / rate) / symbol)
        yield from iterates(lambda modes: modes * factor + weight * running, u, counts)


class Dense(Operator):
    """Its vectors are values at the nodes."""

    def from_modes(self, modes: Complex) -> Array:
        return self.grid.to_nodes(modes)

    @cached_property
    def _read(self) -> Array:
        return (
            self.grid.to_nodes(self.reader.conj() / np.where(self.grid.waves[-1] > 0, 2, 1)) / self.grid.size
        )

    def read(self, u: Array) -> Array:
        return self._read @ u

    def _sampled(self, function: Function) -> Array:
        return self.grid.periodic(defined(function, self.query, self.grid.nodes))

    def advance(
        self, frozen: Query, u: Array, running: Complex | None, rate: float, counts: Sequence[int]
    ) -> Iterator[Array]:
        """A running term g is the last column of the matrix, beside one more unknown that stays constant."""
        size, extra = len(u), int(running is not None)
        matrix = self._matrix(frozen, size + extra)
        if running is not None:
            g = self.from_modes(running)
            earned = np.abs(g).max() * counts[-1] / rate or 1.0  # keeps that unknown of the size of the rest
            matrix[:size, size], u = g / earned, np.append(u, earned)
        if self.symbol.law == "fixed":
            read = None if self.query.timed else np.pad(self._read, ((0, 0), (0, extra)))
            found = semigroup(matrix, u, rate, counts, read)
        else:
            step = resolvent(matrix, rate) if self.symbol.law == "rothe" else partial(np.matmul, matrix)
            found = iterates(step, u, counts)
        return (vector[:size] for vector in found)

    def _matrix(self, frozen: Query, order: int) -> Array:
        """Row j applies the symbol at node j to the trigonometric interpolant. Zeros fill it to that order.

        That is (Au)(y_j) = Σ_k A(y_j, tilt + ik) û_k exp(ik·y_j), and a row is one inverse transform.
        """
        grid, symbols = self.grid, self._symbols(frozen)
        matrix, height = np.zeros((order, order)), max(_BLOCK // grid.size, 1)
        for first in range(0, grid.size, height):
            rows = slice(first, min(first + height, grid.size))
            shifted = symbols(rows) * grid.phases(grid.nodes[:, rows])
            matrix[rows, : grid.size] = grid.to_nodes(shifted.conj()) / grid.size
        if not np.isfinite(matrix).all():
            raise NotConverged("the generator's symbol overflows on its periodic grid")
        return matrix
