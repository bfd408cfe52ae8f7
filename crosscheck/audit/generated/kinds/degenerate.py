"""Boundaries at which the noise dies. A path that reaches a barrier there is stopped.

Each process is a squared Bessel process on another clock. From x, one of dimension 2(1 - ν) < 2 reaches
zero at the time x/(2G), where G has the gamma law of shape ν. So it survives to the time s with the
probability P(ν, x/(2s)), the regularised incomplete gamma function. For ν ≤ 0 it always survives.
"""

import numpy as np
from scipy.special import exprel, gammainc

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import (
    WIENER,
)
from crosscheck.audit.generated.model import Model
from levysde.support.arrays import Array

_LARGEST_EXPONENT = 500.0  # keeps a clock finite, long after the last path has been stopped


def _clock(t: Array, rate: float) -> Array:
    """∫_0^t exp(rate·s) ds."""
    return t * exprel(np.minimum(rate * t, _LARGEST_EXPONENT))


def _survival(shape: float, level: Array) -> Array:
    return gammainc(shape, level) if shape > 0 else np.ones_like(level)


def cir_killed(draw: Draws, steps: int) -> Model:
    """A square-root process killed at zero, which it reaches only if Feller's condition fails.

    For dY = (c - kY) dt + √Y dW the probability of survival is P(1 - 2c, 2x / ∫_0^t e^{ks} ds).
    With k = 0 this is a squared Bessel process.
    """
    c = draw.uniform(0, 0.45) if draw.chance(0.6) else draw.log_uniform(0.5, 2)
    k, points = draw.choice(0.0, draw.log_uniform(0.2, 3)), draw.several(lambda: draw.log_uniform(0.05, 2))

    def mean(t: Array) -> Array:
        return _survival(1 - 2 * c, 2 * np.array(points) / _clock(t, k))

    drift, horizon = f"{c} - {k}*y", draw.log_uniform(0.2, 3)
    return Model([WIENER], [["sqrt(max(y, 0))"]], [drift], "1", horizon, points, mean, lower=0)


def cev_killed(draw: Draws, steps: int) -> Model:
    """Constant elasticity of variance, killed at zero, which it reaches only for an exponent below 1.

    For dY = μY dt + Y^β dW and γ = 1 - β > 0, the probability of survival is
    P(1/(2γ), x^{2γ} / (2γ² ∫_0^t e^{-2γμs} ds)).
    """
    beta, mu = draw.choice(0.5, draw.uniform(0.2, 0.5), draw.uniform(0.5, 0.9), 1.0), draw.uniform(-0.3, 0.3)
    points, gamma = draw.several(lambda: draw.log_uniform(0.1, 2)), 1 - beta

    def mean(t: Array) -> Array:
        if gamma == 0:
            return np.ones((len(t), len(points)))
        level = np.array(points) ** (2 * gamma) / (2 * gamma**2 * _clock(t, -2 * gamma * mu))
        return _survival(1 / (2 * gamma), level)

    horizon = draw.log_uniform(0.5, 6)
    return Model([WIENER], [[f"max(y, 0)^{beta}"]], [f"{mu}*y"], "1", horizon, points, mean, lower=0)


def absorbed(draw: Draws, steps: int) -> Model:
    """Feller's branching diffusion, with a digital payoff and no barrier: zero absorbs it unaided.

    For dY = μY dt + √|Y| dW,  P(Y_t > 0) = 1 - exp(-2x / ∫_0^t e^{-μs} ds).
    """
    mu, points = draw.choice(0.0, draw.uniform(-1, 0.5)), draw.several(lambda: draw.log_uniform(0.05, 1.5))
    coefficient = draw.choice("sqrt(abs(y))", "sqrt(abs(y))", "sqrt(max(y, 0))")

    def mean(t: Array) -> Array:
        return _survival(1, 2 * np.array(points) / _clock(t, -mu))

    drift = [f"{mu}*y"] if mu else []
    return Model([WIENER], [[coefficient]], drift, "y > 0", draw.log_uniform(0.3, 3), points, mean)
