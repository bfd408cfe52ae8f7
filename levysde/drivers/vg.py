"""The variance gamma process."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log1p

from levysde.drivers.cgmy import tempered_exponentials
from levysde.drivers.driver import Driver, parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.recipes import Subordination
from levysde.support.arrays import Array, Complex
from levysde.support.validation import NONNEGATIVE, POSITIVE


@dataclass(frozen=True, kw_only=True)
class VarianceGamma(Driver):
    """The jumps of theta·G + scale·W(G), where G is a gamma process with mean 1 and variance nu.

    They add -log(1 - theta·nu·s - scale²·nu·s²/2)/nu - theta·s to κ(s). The density is
    exp(-rate·|z|)/(nu·|z|), where the two rates are the zeros of the logarithm's argument.
    Here nu > 0 and scale ≥ 0; scale = 0 gives a one-sided gamma process.
    """

    family = "vg"

    scale: float = parameter(NONNEGATIVE)
    nu: float = parameter(POSITIVE)
    theta: float = parameter()

    def density(self, z: Array) -> Array:
        down, up = self.strip
        return np.exp(-np.where(z > 0, up, down) * z) / (self.nu * np.abs(z))

    def jump_cumulant(self, s: Complex) -> Complex:
        return -log1p(-self.nu * s * (self.theta + self.scale**2 * s / 2)) / self.nu - self.theta * s

    @property
    def strip(self) -> tuple[float, float]:
        skew = self.theta * self.nu / 2
        root = math.hypot(skew, self.scale * math.sqrt(self.nu / 2))
        down, up = (1 / size if size else math.inf for size in (root - skew, root + skew))
        return -down, up

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        down, up = self.strip
        return tempered_exponentials(1 / self.nu, up, 0), tempered_exponentials(1 / self.nu, -down, 0)

    def recipe(self) -> Subordination:
        return Subordination("gamma", self.nu, self.theta, self.scale)
