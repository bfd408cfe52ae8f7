"""Brownian motion with drift."""

import math
from dataclasses import dataclass

import numpy as np

from levysde.drivers.driver import Driver
from levysde.drivers.exponentials import Exponentials
from levysde.support.arrays import Array, Complex


@dataclass(frozen=True, kw_only=True)
class Brownian(Driver):
    """X_t = mean·t + sigma W_t, without jumps: Ψ(θ) = -i·mean·θ + sigma² θ²/2, sigma ≥ 0."""

    family = "brownian"

    def density(self, z: Array) -> Array:
        return np.zeros_like(z)

    def jump_cumulant(self, s: Complex) -> Complex:
        return np.zeros_like(s)

    @property
    def strip(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        return Exponentials.finite(), Exponentials.finite()
