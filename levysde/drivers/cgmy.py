"""The tempered stable process of Carr, Geman, Madan and Yor."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, log1p

from levysde.drivers.driver import Driver, parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.special import expm1_over
from levysde.support.arrays import Array, Complex
from levysde.support.validation import NONNEGATIVE, Range

_RATE = Range(0, ends="(]", why="for untempered jumps use the stable family")


def tempered_cumulant(c: float, rate: float, y: float, s: Complex) -> Complex:
    """∫ (e^{sz} - 1 - sz) c e^{-rate·z} z^{-1-y} dz over z > 0, continuous through y = 0 and 1."""
    if rate == math.inf:
        return np.zeros_like(s)
    x = -s / rate
    u = log1p(x)
    shape = (expm1_over(y, u) - x) / (y - 1) if y < 0.5 else ((1 + x) * expm1_over(y - 1, u) - x) / y
    return c * np.float64(rate) ** y * gamma(2 - y) * shape


def tempered_exponentials(c: float, rate: float, y: float) -> Exponentials:
    """c e^{-rate·z} z^{-1-y} as a mixture of exponentials, for y ≥ -1."""
    if rate == math.inf or c == 0:
        return Exponentials.finite()
    if y == -1:
        return Exponentials.finite(rate, c / rate)
    return Exponentials.integral(rate, lambda t: c * t**y / gamma(1 + y), rate)


@dataclass(frozen=True, kw_only=True)
class CGMY(Driver):
    """Density C·exp(-Mz)/z^(1+Y) for z > 0, and G in place of M for z < 0.

    The upward jumps add C·Γ(-Y)·((M - s)^Y - M^Y + sY·M^(Y-1)) to κ(s), continued to Y = 0 and 1.
    Here C ≥ 0, G > 0, M > 0 and Y < 2. With M = inf there are no upward jumps; with G = inf none down.
    """

    family = "cgmy"

    C: float = parameter(NONNEGATIVE)
    G: float = parameter(_RATE)
    M: float = parameter(_RATE)
    Y: float = parameter(Range(high=2, why="at 2 and above the small jumps have infinite variance"))

    def density(self, z: Array) -> Array:
        return self.C * np.exp(-np.where(z > 0, self.M, -self.G) * z - (1 + self.Y) * np.log(np.abs(z)))

    def jump_cumulant(self, s: Complex) -> Complex:
        return tempered_cumulant(self.C, self.M, self.Y, s) + tempered_cumulant(self.C, self.G, self.Y, -s)

    @property
    def strip(self) -> tuple[float, float]:
        return -self.G, self.M

    def exponentials(self) -> tuple[Exponentials, Exponentials] | None:
        if self.Y < -1:  # the density rises from 0, so it is no mixture of exponentials
            return None
        return tempered_exponentials(self.C, self.M, self.Y), tempered_exponentials(self.C, self.G, self.Y)
