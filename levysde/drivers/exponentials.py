"""Completely monotone Lévy densities, written as sums of exponentials."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from levysde.support.arrays import Array, Complex
from levysde.support.quadrature import interval_rule

_RANGE = 2.0**50  # an infinite sum is followed up to this multiple of its scale
_NODES = 10  # Gauss points on an octave: they integrate a power to about 1e-15
_EXACT_TERMS = 256  # from here on, Euler-Maclaurin's next term is about 256^-4 of the tail


@dataclass(frozen=True, eq=False)
class Exponentials:
    """Jump sizes z > 0 with the density Σ intensity·rate·exp(-rate·z).

    An infinite series or an integral is held to rounding error by finitely many terms, and
    `remainder` is the variance of the jumps that are smaller still. A sum that is `exact` has
    all its terms.
    """

    rates: Array
    intensities: Array
    remainder: float = 0.0
    exact: bool = False

    @classmethod
    def finite(cls, rates: ArrayLike = (), intensities: ArrayLike = ()) -> "Exponentials":
        """The sum of the given terms."""
        rate, intensity = np.array(rates, dtype=float, ndmin=1), np.array(intensities, dtype=float, ndmin=1)
        return cls(rate[intensity > 0], intensity[intensity > 0], exact=True)

    @classmethod
    def series(cls, rate: Callable[[Array], Array], intensity: Callable[[Array], Array]) -> "Exponentials":
        """The sum over k = 1, 2, ... of terms that are smooth in k, with rising rates.

        After the first terms the sum is an integral with an Euler-Maclaurin correction.
        """
        edges = (_EXACT_TERMS + 0.5) * 2.0 ** np.arange(61)
        k, share = interval_rule(edges[:-1], edges[1:], _NODES)
        first = np.arange(1.0, _EXACT_TERMS + 2)
        counted = np.append(np.ones(_EXACT_TERMS - 1), [23 / 24, 1 / 24])
        with np.errstate(all="ignore"):
            top = _RANGE * max(rate(first[:1])[0], min(rate(first[1:2])[0], 1.0))
            octaves = rate(k).max(1) <= top
            early = rate(first) <= top
            rates = np.append(rate(first)[early], rate(k[octaves]))
            weights = np.append((counted * intensity(first))[early], (share * intensity(k))[octaves])
        variances = 2 * weights / rates**2
        if octaves.sum() >= 2:
            variances = variances[-2 * _NODES :].reshape(2, _NODES).sum(1)
        return cls(rates[weights != 0], weights[weights != 0], _geometric_tail(variances[-2:]))

    @classmethod
    def integral(cls, start: float, weight: Callable[[Array], Array], scale: float) -> "Exponentials":
        """The density ∫ weight(t) exp(-(start + t) z) dt over t > 0, a power of t at both ends."""
        edges = scale * 2.0 ** np.arange(-50 if start else -200, math.log2(_RANGE) + 1)
        t, share = interval_rule(edges[:-1], edges[1:], _NODES)
        rates = start + t
        intensities = share * weight(t) / rates
        intensities[0, 0] += _geometric_tail(intensities[1::-1].sum(1))
        remainder = _geometric_tail((2 * intensities / rates**2)[-2:].sum(1))
        return cls(rates.ravel(), intensities.ravel(), remainder)

    def density(self, z: Array) -> Array:
        return np.exp(-np.multiply.outer(z, self.rates)) @ (self.intensities * self.rates)

    def cumulant(self, s: Complex) -> Complex:
        """∫ (e^{sz} - 1 - sz) ν(dz)."""
        total = np.full(s.shape, self.remainder / 2, dtype=complex)
        for rate, mean in zip(self.rates, self.intensities / self.rates, strict=True):
            total += mean / (rate - s)
        return s * s * total

    @property
    def decay(self) -> float:
        """The exponential rate of the tail."""
        return float(self.rates.min(initial=math.inf))


def _geometric_tail(last_two: Array) -> float:
    """The sum of the terms that follow two of a geometric series; infinite if it diverges."""
    if len(last_two) < 2 or last_two[1] == 0:
        return 0.0
    ratio = last_two[1] / last_two[0]
    return float(last_two[1] * ratio / (1 - ratio)) if ratio < 1 - 1e-9 else math.inf
