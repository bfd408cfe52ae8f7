"""The normal inverse Gaussian process."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import k1e

from levysde.drivers.driver import Driver, parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.recipes import Subordination
from levysde.support.arrays import Array, Complex
from levysde.support.validation import POSITIVE, Range


@dataclass(frozen=True, kw_only=True)
class NIG(Driver):
    """Density (alpha·delta/π)·exp(beta·z)·K_1(alpha·|z|)/|z|, with |beta| < alpha and delta > 0.

    With γ = sqrt(alpha² - beta²), the jumps add delta·(γ - sqrt(alpha² - (beta + s)²) - beta·s/γ) to κ(s).
    """

    family = "nig"

    alpha: float = parameter(POSITIVE)
    beta: float = parameter()
    delta: float = parameter(POSITIVE)

    def validate(self) -> None:
        Range(-self.alpha, self.alpha, why="its size must stay below alpha")("beta", self.beta)

    @property
    def _gamma(self) -> float:
        return math.sqrt((self.alpha - self.beta) * (self.alpha + self.beta))

    def density(self, z: Array) -> Array:
        size = self.alpha * np.abs(z)
        return self.alpha**2 * self.delta / math.pi * np.exp(self.beta * z - size) * k1e(size) / size

    def jump_cumulant(self, s: Complex) -> Complex:
        root = np.sqrt((self.alpha - self.beta - s) * (self.alpha + self.beta + s))
        return self.delta * s * ((2 * self.beta + s) / (self._gamma + root) - self.beta / self._gamma)

    @property
    def strip(self) -> tuple[float, float]:
        return -self.alpha - self.beta, self.alpha - self.beta

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        def weight(t: Array) -> Array:
            return self.delta / math.pi * np.sqrt(t * (t + 2 * self.alpha))

        down, up = self.strip
        return Exponentials.integral(up, weight, self.alpha), Exponentials.integral(-down, weight, self.alpha)

    def recipe(self) -> Subordination:
        speed = self.delta / self._gamma
        return Subordination(
            "inverse_gaussian", 1 / (self.delta * self._gamma), self.beta * speed, math.sqrt(speed)
        )
