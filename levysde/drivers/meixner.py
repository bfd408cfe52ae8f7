"""The Meixner process."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log1p

from levysde.drivers.driver import Driver, parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.special import without_cancellation
from levysde.support.arrays import Array, Complex
from levysde.support.quadrature import unit_rule
from levysde.support.validation import POSITIVE, Range


@dataclass(frozen=True, kw_only=True)
class Meixner(Driver):
    """Density delta·exp(beta·z/alpha) / (z·sinh(πz/alpha)), with alpha > 0, |beta| < π and delta > 0.

    The jumps add 2·delta·log(cos(beta/2) / cos((alpha·s + beta)/2)) - alpha·delta·tan(beta/2)·s to κ(s).
    """

    family = "meixner"

    alpha: float = parameter(POSITIVE)
    beta: float = parameter(Range(-math.pi, math.pi, why="its size must stay below pi"))
    delta: float = parameter(POSITIVE)

    def density(self, z: Array) -> Array:
        size = math.pi * np.abs(z) / self.alpha
        return -2 * self.delta * np.exp(self.beta * z / self.alpha - size) / (np.abs(z) * np.expm1(-2 * size))

    def jump_cumulant(self, s: Complex) -> Complex:
        return without_cancellation(self._closed_form, s, (math.pi - abs(self.beta)) / self.alpha)

    def _closed_form(self, s: Complex) -> Complex:
        angle = (self.alpha * s + self.beta) / 2
        turn = np.where(angle.imag > 0, 1j, -1j) * angle  # has no positive real part, so exp cannot overflow
        log_cosine = log1p(np.exp(2 * turn)) - turn - math.log(2)
        tangent = math.log(math.cos(self.beta / 2)) - self.alpha * math.tan(self.beta / 2) * s / 2
        return 2 * self.delta * (tangent - log_cosine)

    @property
    def strip(self) -> tuple[float, float]:
        return -(math.pi + self.beta) / self.alpha, (math.pi - self.beta) / self.alpha

    def _exponentials(self, start: float) -> Exponentials:
        """The weight of exp(-rate·z) is a staircase, 2·delta·k on tread k: a series per Gauss point."""
        tread = 2 * math.pi / self.alpha
        levels = max(1, math.ceil(math.log2(tread / start)) + 1)
        edges = np.append(0, 2.0 ** np.arange(1 - levels, 1))
        points, weights = unit_rule(10)
        parts = [
            self._series(start + tread * (low + width * x), tread, tread * width * w)
            for low, width in zip(edges, np.diff(edges), strict=False)
            for x, w in zip(points, weights, strict=True)
        ]
        return Exponentials(
            np.concatenate([part.rates for part in parts]),
            np.concatenate([part.intensities for part in parts]),
            sum(part.remainder for part in parts),
        )

    def _series(self, first: float, tread: float, share: float) -> Exponentials:
        def rate(k: Array) -> Array:
            return first + tread * (k - 1)

        return Exponentials.series(rate, lambda k: 2 * self.delta * k * share / rate(k))

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        return self._exponentials(self.strip[1]), self._exponentials(-self.strip[0])
