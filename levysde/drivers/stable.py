"""Stable processes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, xlogy

from levysde.drivers.driver import Driver, parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.recipes import StableJumps
from levysde.support.arrays import Array, Complex
from levysde.support.validation import POSITIVE, Range

_ALPHA = Range(
    0.2, 2, "[)", "smaller indices overflow a double; for 2 use brownian with sigma = scale*sqrt(2)"
)


@dataclass(frozen=True, kw_only=True)
class Stable(Driver):
    """X_1 has the law of SciPy's `levy_stable(alpha, beta, loc=mean, scale=scale)` in its S1 form.

    The jumps add |scale·θ|^alpha·(1 - i·beta·sign(θ)·tan(π·alpha/2)) to Ψ(θ), with -(2/π)·log|θ| for
    the tangent at alpha = 1. The density is (1 ± beta)·c/|z|^(1+alpha), where
    c = scale^alpha·Γ(1 + alpha)·sin(π·alpha/2)/π. Here 0.2 ≤ alpha < 2, |beta| ≤ 1 and scale > 0.
    The variance is infinite, and for alpha ≤ 1 `mean` is a location and not a mean.
    """

    family = "stable"

    alpha: float = parameter(_ALPHA)
    beta: float = parameter(Range(-1, 1, "[]"), 0.0)
    scale: float = parameter(POSITIVE, 1.0)

    @property
    def _c(self) -> float:
        return self.scale**self.alpha * gamma(1 + self.alpha) * math.sin(math.pi * self.alpha / 2) / math.pi

    def density(self, z: Array) -> Array:
        return self._c * (1 + self.beta * np.sign(z)) * np.abs(z) ** (-1 - self.alpha)

    def jump_cumulant(self, s: Complex) -> Complex:
        total = np.zeros_like(s)
        for share, t in ((1 + self.beta, -s), (1 - self.beta, s)):
            if share:
                total += share * (xlogy(t, t) if self.alpha == 1 else gamma(-self.alpha) * t**self.alpha)
        return self._c * total

    @property
    def strip(self) -> tuple[float, float]:
        return -math.inf if self.beta == 1 else 0.0, math.inf if self.beta == -1 else 0.0

    @property
    def moment_order(self) -> float:
        return self.alpha

    def truncated_drift(self, radius: float) -> float:
        if self.alpha == 1:
            return self.b + 2 * self.beta * self._c * (math.log(radius) + np.euler_gamma - 1)
        return self.b + 2 * self.beta * self._c * radius ** (1 - self.alpha) / (1 - self.alpha)

    def _exponentials(self, share: float) -> Exponentials:
        if share == 0:
            return Exponentials.finite()
        size = share * self._c / gamma(1 + self.alpha)
        return Exponentials.integral(0, lambda t: size * t**self.alpha, 1 / self.scale)

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        return self._exponentials(1 + self.beta), self._exponentials(1 - self.beta)

    def recipe(self) -> StableJumps:
        return StableJumps(self.alpha, self.beta, self.scale)
