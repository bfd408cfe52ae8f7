"""The roots of κ(s) = q, and the laws at an exponential time that they give.

If the jumps are a mixture of exponentials, κ(s)/s - q/s rises between its poles, so exactly one
root lies between neighbours. X_e(q), its supremum and its infimum are then mixtures of
exponentials with those roots as rates (the Wiener-Hopf factorisation of Kuznetsov, Kyprianou and
Pardo's meromorphic class).
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levysde import Driver
from levysde.drivers.exponentials import Exponentials
from levysde.support.arrays import Array, Complex
from levysde.support.quadrature import measure_rule
from montecarlo.samplers.alias import Alias

_NODES = 8  # poles kept for each factor of 4 in the rate: a Gauss rule then errs by about 3^-16
_OCTAVES = 34  # poles are kept up to 2^34 times the typical frequency, far past what any step resolves


@dataclass(frozen=True, eq=False)
class Mixture:
    """The law of scale·E, for a standard exponential E and a scale drawn with the given weights."""

    scales: Array
    weights: Array

    @classmethod
    def with_atom(cls, roots: Array, weights: Array, atom: float) -> "Mixture":
        weights = np.append(weights, atom)
        return cls(np.append(1 / roots, 0.0), weights / weights.sum())

    def characteristic(self, theta: Array) -> Complex:
        return (1 / (1 - 1j * np.multiply.outer(theta, self.scales))) @ self.weights

    @cached_property
    def _alias(self) -> Alias:
        return Alias.of(self.weights)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.scales[self._alias.sample(size, rng)] * rng.standard_exponential(size)

    def table(self) -> Array:
        return self._alias.table(self.scales)


@dataclass(frozen=True, eq=False)
class Roots:
    """The roots in rising order, and `gaps[k, j]` = pole j - root k without cancellation."""

    values: Array
    gaps: Array


@dataclass(frozen=True, eq=False)
class ExponentialJumps:
    """A process with finitely many poles (negative for downward jumps), a drift and a variance.

    κ(s)/s = drift + variance·s/2 + Σ intensity/(pole - s), less Σ intensity/pole if `compensated`.
    Each form is used where the other would cancel: the compensated one for infinite variation.
    """

    poles: Array
    intensities: Array
    drift: float
    variance: float
    compensated: bool

    def _kappa_over_s(self, s: NDArray[Any], gaps: NDArray[Any]) -> NDArray[Any]:
        jumps = (
            s * ((1 / gaps) @ (self.intensities / self.poles))
            if self.compensated
            else (1 / gaps) @ self.intensities
        )
        return self.drift + self.variance * s / 2 + jumps

    def exponent(self, theta: Array) -> Complex:
        s = 1j * theta
        return -s * self._kappa_over_s(s, self.poles - s[:, None])

    def roots(self, rate: float) -> Roots:
        """Each root is found as its distance from the nearer pole, by bisection on the float's bits."""
        fences = np.sort(np.append(self.poles, 0.0))
        middles = (fences[1:] + fences[:-1]) / 2
        nearer_left = self._kappa_over_s(middles, self.poles - middles[:, None]) > rate / middles
        origin = np.where(nearer_left, fences[:-1], fences[1:])
        direction, span = np.where(nearer_left, 1.0, -1.0), np.diff(fences) / 2
        for sign in (-1, 1):
            if self._creeps(sign):
                origin = np.append(origin, fences[-1 if sign > 0 else 0])
                direction, span = np.append(direction, sign), np.append(span, 1e140)

        base = self.poles - origin[:, None]
        low, high = np.full(len(span), 1e-140).view(np.int64), span.view(np.int64)
        for _ in range(63):
            middle = low + (high - low) // 2
            offset = direction * middle.view(np.float64)
            s = origin + offset
            past = direction * (self._kappa_over_s(s, base - offset[:, None]) - rate / s) > 0
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        offset = direction * high.view(np.float64)
        order = np.argsort(origin + offset, kind="stable")
        return Roots((origin + offset)[order], (base - offset[:, None])[order])

    def _creeps(self, sign: int) -> bool:
        """Whether the paths move that way without jumping, which puts a root beyond the last pole."""
        slope = self.drift - self.compensated * (self.intensities / self.poles).sum()
        return bool(self.variance > 0 or sign * slope > 0)

    def resolvent(self, rate: float) -> Mixture:
        """The law of X_e(q): root ζ has the weight q/(ζκ'(ζ))."""
        roots = self.roots(rate)
        curvature = self.variance / 2 + (1 / roots.gaps) ** 2 @ self.intensities
        rests = not self._creeps(1) and not self._creeps(-1)
        atom = rate / (rate + self.intensities.sum()) if rests else 0.0
        return Mixture.with_atom(roots.values, rate / (rate + roots.values**2 * curvature), atom)

    def factors(self, rate: float) -> tuple[Mixture, Mixture]:
        """The laws of the supremum and the infimum up to e(q): Π(1 - s/pole) / Π(1 - s/root) on each side."""
        roots = self.roots(rate)
        laws = []
        for sign in (1, -1):
            mine, near = sign * roots.values > 0, sign * self.poles > 0
            zeta, poles = roots.values[mine], self.poles[near]
            gaps = roots.gaps[np.ix_(mine, near)]
            apart = np.abs(zeta - zeta[:, None])
            for k in range(len(zeta) - 1):  # neighbours may lie closer together than their rounding
                between = np.flatnonzero(gaps[k] * gaps[k + 1] < 0)
                apart[k, k + 1] = apart[k + 1, k] = np.abs(gaps[k : k + 2, between]).sum()
            np.fill_diagonal(apart, np.abs(zeta))
            weights = np.exp(np.log(np.abs(gaps / poles)).sum(1) - np.log(apart / np.abs(zeta)).sum(1))
            atom = (
                0.0
                if self._creeps(sign)
                else math.exp(np.log(np.abs(zeta)).sum() - np.log(np.abs(poles)).sum())
            )
            laws.append(Mixture.with_atom(zeta, weights, atom))
        return laws[0], laws[1]


def _compress(side: Exponentials, lowest: float, highest: float, nodes: int) -> tuple[Array, Array, float]:
    """Few poles and intensities with the moments of many, and the variance of the jumps left out.

    Panels of the distance from the first pole, each four times as wide as the last, get a Gauss rule in the
    mean size 1/rate. At least ten octaves are kept, so that a tail is never all Brownian.
    """
    rates, group = np.unique(side.rates, return_inverse=True)
    intensities = np.bincount(group, side.intensities, len(rates)).astype(float)
    if side.exact or not len(rates):
        return rates, intensities, 0.0
    kept = rates <= max(highest, rates[0] * 2.0**10)
    variance = side.remainder + 2 * (intensities / rates**2)[~kept].sum()
    kept &= rates >= lowest
    rates, intensities = rates[kept], intensities[kept]
    panel = np.floor(np.log2(np.maximum(rates / rates[0] - 1, 2.0**-7)) / 2)
    rules = [measure_rule(1 / rates[panel == p], intensities[panel == p], nodes) for p in np.unique(panel)]
    sizes, weights = (np.concatenate(part) for part in zip(*rules, strict=True))
    return 1 / sizes[weights > 1e-100], weights[weights > 1e-100], variance


@lru_cache(maxsize=32)
def exponential_jumps(driver: Driver, horizon: float, nodes: int = _NODES) -> ExponentialJumps | None:
    """The driver with its poles thinned out by Gauss rules; None if its jumps are no such mixture.

    The rules keep the mass and the moments of every group of poles. The jumps beyond the last
    group keep their mean and their variance, as a drift and a Brownian part. Under power tails, jumps
    so large that their chance over the horizon is below about 1e-10 are left out.
    """
    sides = driver.exponentials()
    if sides is None:
        return None
    spread = driver.spread(horizon) or 1.0
    heavy = driver.moment_order < math.inf
    lowest = 1e-10 ** (1 / driver.moment_order) / spread if heavy else 0.0
    (up, up_weights, up_rest), (down, down_weights, down_rest) = (
        _compress(side, lowest, 2.0**_OCTAVES / spread, nodes) for side in sides
    )
    poles, intensities = np.append(up, -down), np.append(up_weights, down_weights)
    compensated = any(side.index >= 1 for side in driver.sides)
    finite_activity = all(side.index < 0 for side in driver.sides)
    variance = driver.sigma**2 + (0 if finite_activity else up_rest + down_rest)
    drift = driver.b - (0 if compensated else (intensities / poles).sum())
    if heavy:  # the largest jumps were left out, so the drift is matched at a typical frequency
        s = np.array([1j / spread])
        jumps = ExponentialJumps(poles, intensities, 0.0, variance, compensated)._kappa_over_s(
            s, poles - s[:, None]
        )
        drift = float((driver.cumulant(s) / s - jumps).real[0])
    if finite_activity and driver.path_drift == 0:
        drift = 0.0
    return ExponentialJumps(poles, intensities, float(drift), float(variance), compensated)
