"""Merton's jump diffusion."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expm1

from levysde.drivers.driver import Driver, parameter
from levysde.drivers.recipes import NormalJumps
from levysde.support.arrays import Array, Complex
from levysde.support.validation import NONNEGATIVE


@dataclass(frozen=True, kw_only=True)
class Merton(Driver):
    """Normal jumps N(m, δ²) at a finite rate, with m = jump_mean, δ = jump_std ≥ 0, intensity ≥ 0.

    The density is intensity × the normal one, and the jumps add
    intensity·(exp(ms + δ²s²/2) - 1 - ms) to κ(s).
    """

    family = "merton"

    intensity: float = parameter(NONNEGATIVE)
    jump_mean: float = parameter()
    jump_std: float = parameter(NONNEGATIVE)

    def density(self, z: Array) -> Array:
        if self.jump_std == 0:
            return np.zeros_like(z)
        height = self.intensity / (self.jump_std * math.sqrt(2 * math.pi))
        return height * np.exp(-(((z - self.jump_mean) / self.jump_std) ** 2) / 2)

    def jump_cumulant(self, s: Complex) -> Complex:
        if self.intensity == 0:
            return np.zeros_like(s)
        return self.intensity * (
            expm1(self.jump_mean * s + (self.jump_std * s) ** 2 / 2) - self.jump_mean * s
        )

    @property
    def strip(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def recipe(self) -> NormalJumps:
        return NormalJumps(self.intensity, self.jump_mean, self.jump_std)

    @property
    def atom(self) -> tuple[float, float] | None:
        return (
            (self.jump_mean, self.intensity)
            if self.jump_std == 0 and self.jump_mean * self.intensity
            else None
        )

    def landmarks(self) -> tuple[float, ...]:
        return tuple(self.jump_mean + k * self.jump_std for k in range(-10, 11, 2))
