"""Affine and polynomial models, whose transforms or moments solve ordinary differential equations."""

import math

import numpy as np
from scipy.special import binom, exprel

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.drivers import (
    WIENER,
    WITH_MOMENTS,
    cumulants,
    random_driver,
)
from crosscheck.audit.generated.model import Model
from crosscheck.audit.generated.quadrature import integral_to
from levysde import Driver, Kou
from levysde.support.arrays import Array


def levy_ou(draw: Draws, steps: int) -> Model:
    """A wave under an Ornstein-Uhlenbeck process with any driver.

    For dY = -k Y dt + dX,  E exp(iωY_t) = exp(iωx e^{-kt} - ∫_0^t Ψ(ω e^{-ks}) ds).
    """
    driver, k = random_driver(draw), draw.log_uniform(0.1, 10)
    frequency, phase = draw.log_uniform(0.5, 3), draw.uniform(0, 6)
    points = draw.several(lambda: draw.uniform(-2, 2))

    def mean(t: Array) -> Array:
        exponent = integral_to(t, lambda s: driver.exponent(frequency * np.exp(-k * s)))
        return np.exp(1j * (frequency * np.exp(-k * t) * points + phase) - exponent).real

    payoff = f"cos({frequency}*y + {phase})"
    return Model([driver], [["1"]], [f"-{k}*y"], payoff, draw.log_uniform(0.2, 3), points, mean)


def cir(draw: Draws, steps: int) -> Model:
    """The Laplace transform of a square-root process, on either side of Feller's condition.

    For dY = k(1 - Y) dt + σ √Y dW + dJ, where J has upward jumps of intensity λ and exponential sizes
    of rate η,  E exp(-uY_t) = exp(-xψ(t) - ∫_0^t kψ + λψ/(η + ψ) ds)  with
    ψ(t) = u e^{-kt} / (1 + uσ²(1 - e^{-kt})/(2k)). Half of the problems have no jumps.
    """
    k, feller_ratio, u = draw.log_uniform(0.2, 4), draw.log_uniform(0.2, 5), draw.log_uniform(0.3, 3)
    sigma = rounded(math.sqrt(2 * k / feller_ratio))
    intensity, rate = draw.choice(0.0, draw.log_uniform(0.3, 3)), draw.uniform(1.5, 6)
    points = draw.several(lambda: draw.log_uniform(0.02, 2))

    def psi(t: Array) -> Array:
        return u * np.exp(-k * t) / (1 + u * sigma**2 / 2 * t * exprel(-k * t))

    def mean(t: Array) -> Array:
        return np.exp(-psi(t) * points - integral_to(t, lambda s: psi(s) * (k + intensity / (rate + psi(s)))))

    drivers: list[Driver] = [WIENER]
    row = [f"{sigma}*sqrt(max(y, 0))"]
    if intensity:
        drivers.append(Kou(mean=intensity / rate, intensity=intensity, p_up=1, rate_up=rate))
        row.append("1")
    return Model(drivers, [row], [f"{k}*(1 - y)"], f"exp(-{u}*y)", draw.log_uniform(0.2, 4), points, mean)


def jacobi(draw: Draws, steps: int) -> Model:
    """A moment of the Jacobi diffusion, which may or may not reach the ends of [0, 1].

    For dY = k(θ - Y) dt + σ √(Y(1 - Y)) dW the generator maps y^p to (pkθ + c) y^{p-1} - (pk + c) y^p,
    with c = σ² p(p - 1)/2. The moments are the exponential of that matrix, whose eigenvalues differ.
    """
    k, level, sigma = draw.log_uniform(0.2, 4), draw.uniform(0.1, 0.9), draw.log_uniform(0.3, 2)
    degree, points = draw.choice(1, 2, 3), draw.several(lambda: draw.uniform(0, 1))
    p = np.arange(degree + 1)
    c = sigma**2 * p * (p - 1) / 2
    rates, modes = np.linalg.eig(np.diag(-p * k - c) + np.diag((p * k * level + c)[1:], -1))
    weights = modes[-1][:, None] * np.linalg.solve(modes, np.array(points) ** p[:, None])

    def mean(t: Array) -> Array:
        return (np.exp(t * rates) @ weights).real

    coefficient, drift = f"{sigma}*sqrt(max(y*(1 - y), 0))", f"{k}*({level} - y)"
    return Model([WIENER], [[coefficient]], [drift], f"y^{degree}", draw.log_uniform(0.2, 4), points, mean)


def stochastic_exponential(draw: Draws, steps: int) -> Model:
    """A moment of the stochastic exponential, which a large jump takes across zero.

    For dY = a Y dX,  E Y_t^p = x^p exp(t Σ_{j=1..p} C(p, j) a^j κ_j),  where κ_j are the cumulants of X_1.
    """
    driver, a, degree = random_driver(draw, WITH_MOMENTS), draw.log_uniform(0.2, 1), draw.choice(1, 2)
    points = draw.several(lambda: draw.uniform(0.5, 2))

    def growth_terms(power: int) -> Array:
        j = np.arange(1, power + 1)
        return binom(power, j) * a**j * cumulants(driver, power)

    def mean(t: Array) -> Array:
        return np.exp(t * growth_terms(degree).sum()) * np.array(points) ** degree

    # The payoff's variance is finite at gamma times if it grows more slowly than their rate, steps/T.
    horizon = rounded(draw.uniform(0.2, 1) * min(steps / 2, 2) / np.abs(growth_terms(2 * degree)).sum())
    return Model([driver], [[f"{a}*y"]], [], f"y^{degree}", horizon, points, mean)
