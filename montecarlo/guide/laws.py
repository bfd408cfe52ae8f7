"""The Lévy measure that Monte Carlo samples, in a form that can be integrated along a ray.

It is the samplers' mixture of exponentials or their normal jumps, not the density that Rothe integrates.
Only a driver that is sampled from a table of its density is integrated from that density too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import chebyshev

from levysde import Driver
from levysde.drivers.recipes import NormalJumps
from levysde.support.arrays import Array, Complex
from levysde.support.quadrature import interval_rule, measure_rule
from montecarlo.samplers.processes import exactly_timed
from montecarlo.samplers.roots import exponential_jumps

_ATOMS, _TERMS = 4, 16  # as in guide.c. Four atoms for z²ν are exact up to degree 9
_POLES = 12  # for each factor of 4 in the rate: a Gauss rule then errs by about 3^-24
_PRECISION = 1e-10  # of the density's last Chebyshev coefficients on a panel; its integral is far better
_NEVER = 1e-35  # jumps in a horizon: a panel with so few is not refined
_MOST_PANELS, _MOST_HALVINGS = 2000, 40  # against a noisy density, and one with a step
_CHEBYSHEV = chebyshev.chebpts1(_TERMS)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, _TERMS - 1))


@dataclass(frozen=True, eq=False)
class JumpRule:
    """The jumps of one `sign`, by their size z > 0.

    Between two `fences` their density has the Chebyshev coefficients `density`. The jumps below a fence
    are `small`, with axes (fence, size or rate, atom). If those stand in for them, the jump term is

        Σ rate·(g(y + az) - g(y)) + ∫ g(y + az) ν(dz) - rates[fence]·g(y) + drifts[fence]·a g'(y),

    with the sum over the atoms, and the integral from the fence on.
    """

    sign: int
    fences: Array
    density: Array
    small: Array
    rates: Array
    drifts: Array

    @classmethod
    def of(
        cls, sign: int, density: Callable[[Array], Array], fences: Array, radius: float, horizon: float
    ) -> "JumpRule":
        """For jumps that are compensated below the `radius`, which is a fence or lies beyond them all."""
        for _ in range(_MOST_HALVINGS):
            middles, halves = (fences[1:] + fences[:-1]) / 2, np.diff(fences) / 2
            series = np.einsum(
                "pi,ji->pj", density(middles[:, None] + np.outer(halves, _CHEBYSHEV)), _FROM_VALUES
            )
            sizes = np.abs(series)
            rough = (sizes[:, -2:].max(1) > _PRECISION * sizes[:, 0]) & (
                sizes[:, 0] * halves * horizon > _NEVER
            )
            if not rough.any() or len(fences) > _MOST_PANELS or _ == _MOST_HALVINGS - 1:
                break
            fences = np.union1d(fences, middles[rough])
        z, rates = interval_rule(fences[:-1], fences[1:], _TERMS)
        rates = rates * density(z)
        small, sizes, weights = np.zeros((len(fences), 2, _ATOMS)), np.empty(0), np.empty(0)
        for fence, own, second in zip(small[1:], z, rates * z * z, strict=True):
            sizes, weights = measure_rule(np.append(sizes, own), np.append(weights, second), _ATOMS)
            fence[:, : len(sizes)] = sizes, weights / sizes**2
        means, pivot = (rates * z).sum(1), np.searchsorted(fences[:-1], radius)
        drifts = np.concatenate([-means[:pivot][::-1].cumsum()[::-1], [0], means[pivot:].cumsum()])
        beyond = np.append(rates.sum(1)[::-1].cumsum()[::-1], 0)
        return cls(sign, fences, series, small, beyond, drifts - small.prod(1).sum(1))

    def density_at(self, z: Array) -> Array:
        """At sizes with axes (piece, node), where each piece lies between two fences."""
        panel = (np.searchsorted(self.fences, z.mean(1)) - 1).clip(0, len(self.density) - 1)
        low, high = self.fences[panel, None], self.fences[panel + 1, None]
        return chebyshev.chebval(
            (2 * z - low - high) / (high - low), self.density[panel].T[..., None], tensor=False
        )

    def panels_until(self, rate: float) -> int:
        """How many panels hold all jumps but the largest, which come at no more than that rate."""
        return int(np.argmax(self.rates <= rate))


@dataclass(frozen=True, eq=False)
class Law:
    """A driver as a drift, a variance and jumps. `exponent` is its own Ψ, which may be near the driver's."""

    drift: float
    variance: float
    rules: tuple[JumpRule, ...]
    exponent: Callable[[Array], Complex]


def _octaves(low: float, high: float) -> Array:
    return 2.0 ** np.arange(math.floor(math.log2(low)), math.ceil(math.log2(high)) + 1, dtype=np.float64)


def _mixture_density(rates: Array, intensities: Array, z: Array) -> Array:
    return (np.exp(-z[..., None] * rates) * (intensities * rates)).sum(-1)


def _normal_density(jumps: NormalJumps, sign: int, z: Array) -> Array:
    return (
        jumps.intensity
        * np.exp(-(((sign * z - jumps.mean) / jumps.std) ** 2) / 2)
        / (jumps.std * math.sqrt(2 * math.pi))
    )


@lru_cache(maxsize=32)
def law_of(driver: Driver, horizon: float) -> Law:
    """Mixtures are followed to 100 times their largest mean size, and normal jumps for 13 deviations."""
    rules = []
    if isinstance(jumps := driver.recipe(), NormalJumps) and (process := exactly_timed(driver)):
        for sign in (1, -1) if jumps.intensity else ():
            fences = np.append(0, sign * jumps.mean + jumps.std * np.arange(-13, 14))
            if (fences > 0).any():
                rules.append(
                    JumpRule.of(
                        sign, partial(_normal_density, jumps, sign), np.unique(fences.clip(0)), 0, horizon
                    )
                )
        return Law(process.drift, process.sigma**2, tuple(rules), process.exponent)
    if mixture := exponential_jumps(driver, horizon, _POLES):
        for sign in (1, -1):
            if (own := sign * mixture.poles > 0).any():
                rates = sign * mixture.poles[own]
                density = partial(_mixture_density, rates, mixture.intensities[own])
                fences = np.append(0, _octaves(1 / rates.max(), 100 / rates.min()))
                rules.append(
                    JumpRule.of(sign, density, fences, math.inf if mixture.compensated else 0, horizon)
                )
        return Law(mixture.drift, mixture.variance, tuple(rules), mixture.exponent)
    radius, variance = driver.spread(horizon) or 1.0, driver.sigma**2
    for side in driver.sides:
        fences = np.union1d(side.edges, np.clip(radius, side.edges[0], side.edges[-1]))
        rules.append(JumpRule.of(side.sign, side.density, fences, radius, horizon))
        variance += float(side.moment(2, 0, side.edges[0]))
    return Law(driver.truncated_drift(radius), variance, tuple(rules), driver.exponent)
