"""Kuznetsov's beta class."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, poch

from levysde.drivers.driver import Driver, parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.special import gamma_ratio_slope, without_cancellation
from levysde.errors import CaseError
from levysde.support.arrays import Array, Complex
from levysde.support.validation import NONNEGATIVE, POSITIVE, Range

_LAMBDA = Range(0, 3, why="at 3 and above the small jumps have infinite variance")


class _Side(NamedTuple):
    c: float
    alpha: float
    beta: float
    lam: float

    def density(self, z: Array) -> Array:
        return self.c * np.exp(-self.alpha * self.beta * z) / (-np.expm1(-self.beta * z)) ** self.lam

    def _beta_function(self, x: Complex) -> Complex:
        """B(x, 1 - λ), less a linear function of x that carries its poles at λ = 1 and 2."""
        if self.lam < 1.5:
            return gamma(2 - self.lam) * gamma_ratio_slope(x, 1 - self.lam)
        return gamma(3 - self.lam) / (1 - self.lam) * (x + 1 - self.lam) * gamma_ratio_slope(x, 2 - self.lam)

    def cumulant(self, s: Complex) -> Complex:
        return without_cancellation(self._closed_form, s, self.decay) if self.c else np.zeros_like(s)

    def _closed_form(self, s: Complex) -> Complex:
        step = 1e-30  # a complex step gives the value and the derivative at alpha
        at_alpha = self._beta_function(np.array([self.alpha + 1j * step]))[0]
        tangent = at_alpha.real - at_alpha.imag / step * s / self.beta
        return self.c / self.beta * (self._beta_function(self.alpha - s / self.beta) - tangent)

    def exponentials(self) -> Exponentials:
        if self.c == 0:
            return Exponentials.finite()

        def rate(k: Array) -> Array:
            return self.beta * (self.alpha + k - 1)

        return Exponentials.series(rate, lambda k: self.c * poch(k, self.lam - 1) / gamma(self.lam) / rate(k))

    @property
    def decay(self) -> float:
        return self.alpha * self.beta if self.c else math.inf


@dataclass(frozen=True, kw_only=True)
class Beta(Driver):
    """Density c·exp(-alpha·beta·|z|) / (1 - exp(-beta·|z|))^lambda, with its own parameters each side.

    The upward jumps add (c/beta)·B(alpha - s/beta, 1 - lambda), less its tangent at s = 0, to κ(s).
    Here c ≥ 0, alpha > 0, beta > 0 and 0 < lambda < 3. The activity is finite for lambda < 1 and
    the variation for lambda < 2. A side with c = 0 has no jumps and needs no other key.
    """

    family = "beta"

    c_up: float = parameter(NONNEGATIVE)
    alpha_up: float | None = parameter(POSITIVE, None)
    beta_up: float | None = parameter(POSITIVE, None)
    lambda_up: float | None = parameter(_LAMBDA, None)
    c_down: float = parameter(NONNEGATIVE)
    alpha_down: float | None = parameter(POSITIVE, None)
    beta_down: float | None = parameter(POSITIVE, None)
    lambda_down: float | None = parameter(_LAMBDA, None)

    def _side(self, name: str) -> _Side:
        c = getattr(self, f"c_{name}")
        shape = {key: getattr(self, key) for key in (f"alpha_{name}", f"beta_{name}", f"lambda_{name}")}
        for key, value in shape.items():
            if value is None and c > 0:
                raise CaseError(f"{key} is missing: with c_{name} = {c:g} there are jumps that way.")
        return _Side(c, *(value or 1.0 for value in shape.values()))

    def density(self, z: Array) -> Array:
        values, up = np.empty_like(z), z > 0
        if up.all() or not up.any():  # as in every integral over one side
            return self._side("up" if up.all() else "down").density(np.abs(z))
        values[up], values[~up] = self._side("up").density(z[up]), self._side("down").density(-z[~up])
        return values

    def jump_cumulant(self, s: Complex) -> Complex:
        return self._side("up").cumulant(s) + self._side("down").cumulant(-s)

    @property
    def strip(self) -> tuple[float, float]:
        return -self._side("down").decay, self._side("up").decay

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        return self._side("up").exponentials(), self._side("down").exponentials()
