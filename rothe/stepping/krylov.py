"""E f(Y_T) = exp(TA) f, by Arnoldi's method on Rothe's own step (shift-and-invert Krylov).

A step at the rate q is u -> Ru + s, with R = (I - A/q)⁻¹. From two steps u_1 and u_2,

    u(t) = u_1 + ψ(R)(u_2 - u_1),    ψ(r) = (exp(z) - r) / (r (r - 1)),    z = qt (1 - 1/r).

Arnoldi's relation RV = VH + w e_mᵀ gives the approximation Vψ(H)e_1. Its error is exactly E(R)w, where

    E(r) = e_mᵀ (H - r)⁻¹ (ψ(H) - ψ(r)) e_1

is a weighted residual of the shifted system. The iteration stops when |E|·|w| is small for every mode
that the mesh can carry: those with Re z ≤ growth·t and |Im z| ≤ frequency·t. A small change between
iterates would not do, since an oscillation that is too fast for R looks like one that has died out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import zip_longest

import numpy as np
from scipy.linalg import expm, lapack, schur

from levysde.support.arrays import Array, Complex
from rothe.backend.base import Operator
from rothe.backend.partition import Partition
from rothe.fem import Setting, Space
from rothe.stepping.discretisation import Discretisation, RightHandSide
from rothe.stepping.scales import carries_kink, error_units, fastest_frequency, starts_rough
from rothe.stepping.stepper import Stepper

_BASIS = 56  # vectors, which bounds the memory and the cost of orthogonalising; beyond it the method restarts
_PACE = 0.6  # digits that a solve gains at best, on a diffusion
_TEST_COST = 20_000  # a test of the error takes as long as direct solves of so many unknowns in all
_SPARE = 3  # solves beyond that pace, where they are far cheaper than a test that fails
_SAFETY = 3.0  # for an R that is not normal; the constant of Crouzeix and Palencia is 2.42
_SHIFT = 10.0  # qt at which Arnoldi's method converges fastest on a diffusion
_LEAST_SHIFT = 8.0  # over a shorter time than this qt the residual no longer falls
_SHORTENING = 1.5  # of a restart's time, at each try: finer steps cost tests, and coarser ones restarts
_SPURIOUS = 5.0  # a Ritz value whose z exceeds the growth by this stands for a stiff mode, and is damped
_DECAYS = np.array([0, 1, 2, 4, 8, 16, 32])  # -Re z along the top of the contour; exp(-32) is rounding
_HEIGHTS = np.linspace(0, 1, 12) ** 2  # Im z up its right side, as shares of the top
_INVARIANT = 1e-14  # a new vector this short is rounding: the basis spans an invariant space
_WORTH_FACTORING = 4  # times the first rate: a frequency below it does not repay a second factorisation
_RAISE, _MOST_RAISES = 4.0, 3  # of a rate whose shortest time still errs, as when a drift carries a kink
_INEXACT = 0.02  # of the tolerance, for each solve by iteration: a span seldom takes more than 25
_LOOSEST = 1e-5  # of a basis vector: the times before a span's end depend more on the late ones
_SHARED = 0.35, 3.2  # times the best rate: at Rothe's own, the further solves cost less than new factors
_SNAPSHOT_VALUES = 1 << 21  # 16 MB of states on the way: the mesh is refined only where a front is seen


@dataclass(frozen=True, eq=False)
class Exponential:
    """The `final` u at the nodes, a bound on its error relative to the payoff's size, and earlier states."""

    final: Array
    error: float
    early: Array
    snapshots: list[Array]


@dataclass(frozen=True, eq=False)
class _Span:
    """What one basis gives: u `at` any time up to `time`, the error at that end, and the solves it took.

    `first` is Rothe's step from the start, and `inexact` the further error from solving by iteration.
    """

    at: Callable[[float], Array]
    time: float
    error: float
    solves: int
    first: Array
    inexact: float


class _Projection:
    """Functions of Arnoldi's Hessenberg matrix H, through its real Schur form H = QTQᵀ."""

    def __init__(self, hessenberg: Array) -> None:
        self.hessenberg, self._psis = hessenberg, dict[tuple[float, float], Array]()
        self.t, self.q = schur(hessenberg)
        self.ritz = np.diag(self.t).astype(complex)
        pairs = np.sqrt(-np.diag(self.t, 1) * np.diag(self.t, -1) + 0j).real
        self.ritz += 1j * (np.append(pairs, 0) - np.append(0, pairs))

    def psi(self, shift: float, growth: float) -> Array:
        """ψ(H) e_1, for qt = `shift`. The solution needs the same as the last test of its error."""
        if (shift, growth) not in self._psis:
            self._psis = {(shift, growth): self._psi(shift, growth)}
        return self._psis[shift, growth]

    def _psi(self, shift: float, growth: float) -> Array:
        """By the Schur-Parlett method with two blocks. On the spurious Ritz values exp(z) is taken as 0,
        so that ψ(r) = 1/(1 - r), and a Sylvester equation decouples them from the rest.
        """
        sound = (self.ritz != 0) & (shift * (1 - 1 / self.ritz).real < growth + _SPURIOUS)
        t, q, _, _, count, *_, failed = lapack.dtrsen(sound, self.t, self.q, job="N")
        if failed:
            return np.full(len(t), np.nan)
        good, bad, b = slice(count), slice(count, None), q[0]
        coupling = np.zeros((count, len(t) - count))
        if coupling.size:
            scaled, scale, _ = lapack.dtrsyl(t[good, good], t[bad, bad], -t[good, bad], isgn=-1)
            coupling = scaled / scale
        damped = np.linalg.solve(np.eye(len(t) - count) - t[bad, bad], b[bad])
        inverse, start = np.linalg.inv(t[good, good]), b[good] - coupling @ b[bad]
        # (exp(Z) - I) Z⁻¹ c is the last column of this matrix's exponential, also for a singular Z.
        augmented = np.zeros((count + 1, count + 1))
        augmented[good] = shift * np.column_stack([np.eye(count) - inverse, inverse @ start])
        lasting = inverse @ (expm(augmented)[good, count] - start)
        return q @ np.append(lasting + coupling @ damped, damped)

    def _last_rows(self, poles: Complex) -> Complex:
        """e_mᵀ (H - r)⁻¹ for each pole r, by Hyman's recurrence."""
        columns, size = self.hessenberg.T.astype(complex, order="C"), len(self.hessenberg)
        rows = np.zeros((size, len(poles)), dtype=complex)
        rows[0] = 1
        for k in range(size):
            column = columns[k, : k + 1] @ rows[: k + 1] - poles * rows[k]
            if k + 1 < size:
                rows[k + 1] = column / -columns[k, k + 1]
        return (rows / column).T

    def error(self, shift: float, growth: float, frequency: float, later: float) -> float:
        """The largest |E| on the boundary of Re z ≤ growth, |Im z| ≤ frequency.

        An error counts for less if it decays in the time that is still to come, `later` times this one.
        """
        # The contour keeps a unit from the imaginary axis, where Ritz values would make E a ratio of zeros.
        top = frequency + 1
        z = growth + np.append(1 + 1j * top * _HEIGHTS, 1j * top - _DECAYS)
        r = 1 / (1 - z / shift)
        with np.errstate(all="ignore"):
            rows = self._last_rows(r)
            errors = rows @ self.psi(shift, growth) - rows[:, 0] * (np.exp(z) - r) / (r * (r - 1))
            lasting = np.abs(errors) * np.exp(later * np.minimum(z.real - growth, 0))
            return float(np.nan_to_num(lasting, nan=np.inf).max())


class _Basis:
    """Arnoldi's relation RV = VH + w e_mᵀ, from a first vector of that `norm`. V has `size` vectors."""

    def __init__(self, partition: Partition, w: Array) -> None:
        self.partition, self.w, self.size = partition, w, 0
        self.norm = self.length = partition.norm(w)
        self.vectors, self._hessenberg = np.empty((_BASIS, len(w))), np.zeros((_BASIS + 1, _BASIS))

    def extend(self, resolvent: Operator) -> None:
        self.vectors[self.size] = self.w / self.length
        w, column = resolvent(self.vectors[self.size]), self._hessenberg[:, self.size]
        self.size += 1
        for _ in range(2):  # Gram-Schmidt twice keeps the basis orthogonal to rounding
            overlaps = self.partition.sum(self.vectors[: self.size] @ w)
            column[: self.size] += overlaps
            w -= overlaps @ self.vectors[: self.size]
        self.w, self.length = w, self.partition.norm(w)
        column[self.size] = self.length

    @property
    def residual(self) -> float:
        return self.partition.largest(self.w)

    @property
    def invariant(self) -> bool:
        return self.size > 0 and self.length < _INVARIANT

    def projection(self) -> _Projection:
        return _Projection(self._hessenberg[: self.size, : self.size].copy())


class _Krylov:
    """Arnoldi's method at one rate, on vectors in the error's `units`. `tolerance` is per unit of time.

    The equations hold for the time `lasting` in all, and so damp waves for that long.
    """

    def __init__(
        self, equations: Discretisation, side: RightHandSide, rate: float, tolerance: float, lasting: float
    ) -> None:
        self.side, self.tolerance = side, tolerance
        self.growth, self.frequency = _spectrum(equations.setting, equations.space, lasting)
        self.stepper, self.units = Stepper.shared(equations, rate), error_units(equations)

    def advance(self, u: Array, time: float, left: float) -> _Span:
        """From u, over that time or as much of it as the largest basis allows. So much time is `left`."""
        stepper, rate = self.stepper, self.stepper.rate
        slack = _INEXACT * self.tolerance * time * stepper.iterative
        allowed = slack / max(time * rate, 1) * self.units
        first = stepper.step(u, self.side, allowed)
        basis = _Basis(stepper.partition, (stepper.step(first, self.side, allowed) - first) / self.units)
        if basis.norm == 0:
            return _Span(lambda _: first, time, 0.0, 2, first, 2 * slack)
        projection, error = self._grow(basis, time, left, slack)
        while not basis.invariant and error > self.tolerance * time and rate * time > _LEAST_SHIFT:
            time /= _SHORTENING
            error = self._gain(basis, projection, time, left) * basis.residual

        def at(time: float) -> Array:
            with np.errstate(all="ignore"):
                psi = projection.psi(time * rate, time * self.growth)
                return first + self.units * (basis.norm * psi @ basis.vectors[: basis.size])

        return _Span(at, time, error, basis.size + 2, first, (basis.size + 2) * slack)

    def _grow(self, basis: _Basis, time: float, left: float, slack: float) -> tuple[_Projection, float]:
        """Extend the basis until it covers that time or is full. Return its projection and its error.

        What an iteration leaves in a solve enters Arnoldi's relation as w does. So as |E| falls, the solves
        may be ever less exact, and each still adds no more than the `slack`.
        """
        gain = most_gain = basis.norm * max(time * self.stepper.rate, 1) ** 2
        error = basis.residual
        while True:
            tested = self._next_test(basis.size, error, time)
            while basis.size < tested and not basis.invariant:
                basis.extend(partial(self._resolvent, min(slack / min(gain, most_gain), _LOOSEST)))
            projection = basis.projection()
            gain = self._gain(basis, projection, time, left) + 1e-300
            error = gain * basis.residual
            if error <= self.tolerance * time or basis.invariant or tested == _BASIS:
                return projection, error

    def _resolvent(self, allowed: float, x: Array) -> Array:
        return self.stepper.resolvent(x * self.units, allowed * self.units) / self.units

    def _gain(self, basis: _Basis, projection: _Projection, time: float, left: float) -> float:
        """The error after that time, for each unit of w."""
        shift, growth, frequency = time * self.stepper.rate, time * self.growth, time * self.frequency
        return _SAFETY * basis.norm * projection.error(shift, growth, frequency, left / time - 1)

    def _next_test(self, size: int, error: float, time: float) -> int:
        """The size at which the error might be small enough, or the solves have cost as much as a test."""
        digits = math.log10(min(max(error / (self.tolerance * time), 1), 1e100))
        patience = 0 if self.stepper.iterative else _TEST_COST / self.stepper.partition.space.size
        solves = digits / _PACE + (_SPARE if patience > _BASIS else 0)
        return min(size + 1 + int(min(solves, max(patience, 1 + size / 8))), _BASIS)


@lru_cache(maxsize=1)
def _spectrum(setting: Setting, space: Space, lasting: float) -> tuple[float, float]:
    """The fastest growth, and the highest frequency of a wave that lasts for that time."""
    return max(setting.growth_rate, 0), fastest_frequency(setting, space, lasting)


def _diffusive_rate(time: float, frequency: float, growth: float) -> float:
    """A rate like the root of the frequency keeps the fastest mode apart from the stiff ones."""
    return max(_SHIFT, 2 * np.sqrt(frequency * time)) / time + 2 * growth


def _rates(setting: Setting, time: float, frequency: float, growth: float) -> list[float]:
    """Those to try in turn, each of which costs a factorisation unless it is Rothe's own.

    A diffusion is done in one go. Waves take many restarts, and fewest at a rate near their frequency. But a
    smooth payoff may hold none of those that the mesh could carry, so the low rate is tried on it first.
    A kink that a drift carries, and that no noise smooths, holds them all.
    """
    low, own = _diffusive_rate(time, frequency, growth), setting.query.rate
    if setting.query.reported_steps and _SHARED[0] <= (own - 2 * growth) / (low - 2 * growth) <= _SHARED[1]:
        rates = [own]
    else:
        rates = [low]
    if frequency > low * (1 if carries_kink(setting) else _WORTH_FACTORING):
        rates = [frequency] if starts_rough(setting) else [*rates, frequency]
    return rates + [rates[-1] * _RAISE**k for k in range(1, _MOST_RAISES + 1)]


def span(
    discretisation: Discretisation,
    u: Array,
    time: float,
    tolerance: float,
    lasting: float,
    rate: float | None = None,
) -> tuple[Callable[[float], Array], float]:
    """The solution from u as a function of time, and how much of that time it covers.

    The equations hold for the time `lasting` in all, and so damp waves for that long. They are factored anew,
    unless the `rate` is that of the last factors.
    """
    growth, frequency = _spectrum(discretisation.setting, discretisation.space, lasting)
    rate = rate or _diffusive_rate(time, frequency, growth)
    krylov = _Krylov(discretisation, discretisation.payoff, rate, tolerance / time, lasting)
    found = krylov.advance(u, time, time)
    return found.at, found.time


def evolve(
    discretisation: Discretisation, side: RightHandSide, whole: float, tolerance: float
) -> Exponential:
    """u after the `whole` time, to about that share of the payoff's size, or else with an infinite error.

    Each restart tries two shortenings more than the time that the last one managed.
    """
    setting = discretisation.setting
    growth, frequency = _spectrum(setting, discretisation.space, whole)
    rates = _rates(setting, whole, frequency, growth)
    u, early, left, error, solves = side.start, side.start, whole, 0.0, 0
    snapshots: list[Array] = []
    for rate, higher in zip_longest(rates, rates[1:]):
        krylov, time = _Krylov(discretisation, side, rate, tolerance / whole, whole), left
        while left > 0 and solves < setting.tuning.most_solves:
            part = krylov.advance(u, min(_SHORTENING**2 * time, left), left)
            time, solves = part.time, solves + part.solves
            slow = time < left and time * frequency < part.solves / 2  # the higher rate takes 2 a radian
            errs = part.error > krylov.tolerance * time
            if (slow and frequency == higher) or (errs and higher is not None):
                break
            if not np.isfinite(part.error):
                return Exponential(u, np.inf, early, snapshots)
            early = part.first if left == whole else early
            u, left, error = part.at(time), left - time, error + part.error + part.inexact
            room = _SNAPSHOT_VALUES * (whole - left) / setting.query.horizon
            if len(snapshots) * discretisation.space.size < room:
                snapshots += [part.at(time / 2), u]
        del krylov  # its factors are free before the next are built
        if left == 0:
            return Exponential(u, error, early, [*snapshots, u])
    return Exponential(u, np.inf, early, snapshots)
