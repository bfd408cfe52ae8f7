"""The values of one law on one periodic grid."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.linalg import expm, lu_factor, lu_solve

from crosscheck.spectral.errors import NotConverged
from crosscheck.spectral.grid import PeriodicGrid, defined, payoff_modes, periodic_column
from crosscheck.spectral.symbols import Law, Symbol
from levysde.analysis.growth import payoff_growth
from levysde.analysis.reach import reach
from levysde.model.problem import Query
from levysde.support.arrays import Array, Complex

_MOST_DENSE = 4500  # nodes: a matrix of 160 MB
_MOST_READ = 1 << 22  # nodes times points
_BLOCK = 1 << 17  # matrix entries worked on at a time
_KRYLOV_SIZES = (
    20,
    30,
    45,
    70,
    100,
    150,
    220,
    330,
)  # at which values are compared: each about 1.5 times the last
_SHIFT = (
    10  # the resolvent's step is this many times shorter than the geometric mean of the first and last times
)
_BREAKDOWN = 1e-13  # a new direction this short is rounding, so the Krylov space is invariant
_SETTLED = 1e-12  # of the payoff's size: a smaller change between two Krylov sizes is rounding


class Collocation:
    """Fourier collocation: a diagonal operator where the coefficients are constant, and else a dense one.

    A payoff that grows exponentially is written f = g·Σ exp(tilt·y) with g bounded, and the operator
    is conjugated by each exponential in turn.
    """

    def __init__(self, query: Query, law: Law) -> None:
        self.query, self.law = query, law
        self.symbol = Symbol(query, law)
        self.constant = query.dynamics.is_constant
        self.switches = query.claim.payoff.switches()
        self.rough = bool(self.switches) or not query.problem.all_formulas
        self.anchor = query.starts.mean(1, keepdims=True)
        self.tilts = self._tilts()

    def _tilts(self) -> list[Array]:
        query, dynamics, none = self.query, self.query.dynamics, [np.zeros((self.query.states, 1))]
        slopes = [growth.slope[:, :1] for growth in payoff_growth(query) if growth.slope is not None]
        if query.states > 1 or not slopes:
            return none
        y = reach(query).samples(1e-16, 200)
        coefficient, drift = dynamics.coefficient_at(y, finite=False), dynamics.drift_at(y, finite=False)
        for slope in slopes:
            gains = zip(dynamics.drivers, coefficient[0] * slope, strict=True)
            if not all(((d.strip[0] < gain) & (gain < d.strip[1])).all() for d, gain in gains):
                return none
            terms = self.symbol.terms(coefficient, drift, slope.astype(complex))
            if not (np.real(terms).clip(0).sum(0) < query.rate).all():
                return none
        return slopes if len(slopes) == 2 else slopes + none

    def bounded_payoff(self, y: Array) -> Array:
        """g, which is f with any exponential growth divided out."""
        exponents = np.array([(tilt * (y - self.anchor)).sum(0) for tilt in self.tilts])
        return defined(self.query.claim.payoff, self.query, y) * np.exp(-np.logaddexp.reduce(exponents))

    def envelope(self, tilt: Array) -> Array:
        """exp(tilt·y) at the case's points."""
        return np.exp((tilt * (self.query.starts - self.anchor)).sum(0))

    def cost(self, grid: PeriodicGrid) -> float:
        """About how many seconds `values` takes on one core; infinite if it would need too much memory.

        The weights are rough nanoseconds for each operation: the symbols, the reading of the points and, on a
        dense grid of N nodes, N² for each product and N³ for the factorisation. They only ration the work.
        """
        query, size = self.query, float(grid.size)
        points, rows, drivers = len(query.points), len(query.reported_steps), len(query.dynamics.drivers)
        if size * points > _MOST_READ * 2 or size > (_MOST_READ if self.constant else _MOST_DENSE):
            return math.inf
        nanoseconds = size * (400 * drivers + points * (30 + rows) + 30 * rows)
        if not self.constant:
            products = 100 if self.law == "fixed" else query.reported_steps[-1]
            symbols = drivers * (400 if len(self.tilts) > 1 else 60)
            nanoseconds += size**2 * (symbols + products / 2 + size / 50) + 2e4 * query.reported_steps[-1]
        return 1e-9 * nanoseconds * len(self.tilts) + 0.01

    def values(self, grid: PeriodicGrid) -> Array:
        """With axes (reported step, point)."""
        modes = payoff_modes(self.bounded_payoff, self.switches, grid)
        reader = grid.reader(self.query.starts, filtered=self.rough)
        evolve = self._diagonal if self.constant else self._dense
        with np.errstate(all="ignore"):  # an unstable grid shows as a failure to converge
            parts = [evolve(grid, tilt, modes, reader) * self.envelope(tilt) for tilt in self.tilts]
        return sum(parts[1:], parts[0])

    def _diagonal(self, grid: PeriodicGrid, tilt: Array, modes: Complex, reader: Complex) -> Array:
        """A step multiplies the mode k by q/(q - A(k)), or by exp(A(k)/q) at fixed times."""
        query, dynamics, y = self.query, self.query.dynamics, self.anchor
        symbol = self.symbol(dynamics.coefficient_at(y), dynamics.drift_at(y), tilt + 1j * grid.waves)[0]
        if self.law == "fixed":
            symbol = np.exp(symbol / query.rate)
        elif self.law == "rothe":
            symbol = query.rate / (query.rate - symbol)
        rows = []
        for gap in np.diff([0, *query.reported_steps]):
            modes = modes * symbol**gap
            rows.append((reader @ modes).real)
        return np.array(rows)

    def _dense(self, grid: PeriodicGrid, tilt: Array, modes: Complex, reader: Complex) -> Array:
        query, matrix, start = self.query, self._matrix(grid, tilt), grid.to_nodes(modes)
        read = grid.to_nodes(reader.conj() / np.where(grid.waves[-1] > 0, 2, 1)) / grid.size
        if self.law == "fixed":
            return _semigroup(matrix, start, read, query)
        step = _resolvent(matrix, query.rate) if self.law == "rothe" else partial(np.matmul, matrix)
        return np.array([read @ u for u in _iterates(step, start, query)])

    def _matrix(self, grid: PeriodicGrid, tilt: Array) -> Array:
        """Row j applies the symbol frozen at node j to the trigonometric interpolant.

        That is (Au)(y_j) = Σ_k A(y_j, tilt + ik) û_k exp(ik·y_j), and a row is one inverse transform.
        """
        query, dynamics = self.query, self.query.dynamics
        coefficient = np.stack([periodic_column(noise, query, grid) for noise in dynamics.noises], axis=1)
        drift = periodic_column(dynamics.drift, query, grid) if dynamics.drift else np.zeros_like(grid.nodes)
        matrix, height = np.empty((grid.size, grid.size)), max(_BLOCK // grid.size, 1)
        for first in range(0, grid.size, height):
            rows = slice(first, first + height)
            symbol = self.symbol(coefficient[..., rows], drift[:, rows], tilt + 1j * grid.waves)
            matrix[rows] = grid.to_nodes((symbol * grid.phases(grid.nodes[:, rows])).conj()) / grid.size
        if not np.isfinite(matrix).all():
            raise NotConverged("the drivers' exponent overflows on its periodic grid")
        return matrix


def _resolvent(generator: Array, rate: float) -> Callable[[Array], Array]:
    """u -> (1 - A/rate)^-1 u. The generator's storage is reused."""
    generator /= -rate
    generator[np.diag_indices_from(generator)] += 1
    factors = lu_factor(generator.T, overwrite_a=True, check_finite=False)
    return partial(lu_solve, factors, trans=1, check_finite=False)


def _iterates(step: Callable[[Array], Array], u: Array, query: Query) -> Iterator[Array]:
    for gap in np.diff([0, *query.reported_steps]):
        for _ in range(gap):
            u = step(u)
        yield u


def _semigroup(generator: Array, start: Array, read: Array, query: Query) -> Array:
    """exp(tA) f at the reported times, by Arnoldi's method on a resolvent, whatever the stiffness of A.

    Gram-Schmidt, done twice, gives an orthonormal basis V of the Krylov space of R = (1 - A/r)⁻¹ and f, and
    H = VᵀRV. Since A = r(1 - R⁻¹), exp(tA) f ≈ |f| V exp(tr(1 - H⁻¹)) e₁ (the shift-and-invert method).
    """
    rate = _SHIFT * query.rate / math.sqrt(query.reported_steps[0] * query.reported_steps[-1])
    solve, norm = _resolvent(generator, rate), float(np.linalg.norm(start))
    previous = np.zeros((len(query.reported_steps), len(read)))
    if norm == 0:
        return previous
    basis, hessenberg = np.zeros((_KRYLOV_SIZES[-1] + 1, len(start))), np.zeros((_KRYLOV_SIZES[-1] + 1,) * 2)
    basis[0] = start / norm
    for size in range(1, _KRYLOV_SIZES[-1] + 1):
        vector = solve(basis[size - 1])
        for _ in range(2):
            overlaps = basis[:size] @ vector
            hessenberg[:size, size - 1] += overlaps
            vector -= overlaps @ basis[:size]
        hessenberg[size, size - 1] = length = np.linalg.norm(vector)
        if size in _KRYLOV_SIZES or length < _BREAKDOWN:
            step = expm(rate / query.rate * (np.eye(size) - np.linalg.inv(hessenberg[:size, :size])))
            coordinates = np.array(list(_iterates(partial(np.matmul, step), norm * np.eye(size)[0], query)))
            values = coordinates @ (basis[:size] @ read.T)
            if length < _BREAKDOWN or np.abs(values - previous).max() <= _SETTLED * np.abs(start).max():
                return values
            previous = values
        basis[size] = vector / length
    raise NotConverged("the exponential of its generator did not settle, as happens when drift dominates")
