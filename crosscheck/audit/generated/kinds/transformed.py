"""Diffusions with superlinear or singular coefficients, which a change of variable makes simple."""

import math

import numpy as np
from scipy.special import expit, exprel, hyp1f1, ndtr, poch

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.drivers import (
    WIENER,
)
from crosscheck.audit.generated.model import Model
from levysde.support.arrays import Array

# The trapezoidal rule for the normal law. For the maps below it is exact to rounding: they have no pole
# within π of the real line, and grow no faster than e^z.
_SPACING = 0.25
_NORMAL = np.arange(-12, 12, _SPACING)
_WEIGHTS = _SPACING * np.exp(-(_NORMAL**2) / 2) / math.sqrt(2 * math.pi)

_ASYMPTOTIC, _TERMS = 500.0, 12  # beyond this z, each term of Kummer's series is under 1/20 of the last
_NEGLIGIBLE = 1e-20  # a z that counts as zero; for far smaller ones SciPy can give NaN

# Each map g, with formulas in y = g(z) for z, g'(z) and g''(z). They stay finite where a step overshoots.
_MAPS = (
    (np.sinh, "where(y > 0, 1, -1)*log(abs(y) + sqrt(1 + y^2))", "sqrt(1 + y^2)", "y"),
    (np.exp, "log(max(y, 1e-300))", "y", "y"),
    (expit, "log(max(y, 1e-300)) - log(max(1 - y, 1e-300))", "y*(1 - y)", "y*(1 - y)*(1 - 2*y)"),
)


def transformed_ou(draw: Draws, steps: int) -> Model:
    """The sinh, the exponential (Gompertz growth) or the logistic function of a Gaussian process.

    For dZ = -k Z dt + σ dW, Itô's formula gives Y = g(Z) the coefficient σg' and the drift
    -k Z g' + σ²g''/2. Z_t is normal, with mean z e^{-kt} and variance σ²(1 - e^{-2kt})/(2k).
    The payoff is y or a digital.
    """
    g, inverse, slope, curvature = draw.choice(*_MAPS)
    k = draw.log_uniform(0.2, 5)
    sigma = rounded(draw.uniform(0.2, 0.9) * math.sqrt(2 * k))
    starts, strike = draw.several(lambda: draw.uniform(-1.5, 1.5)), draw.uniform(-0.5, 0.5)
    digital = draw.chance(0.5)

    def mean(t: Array) -> Array:
        centre, spread = np.exp(-k * t) * starts, sigma * np.sqrt(t * exprel(-2 * k * t))
        if digital:
            return ndtr((centre - strike) / spread)
        return g(centre[..., None] + spread[..., None] * _NORMAL) @ _WEIGHTS

    drift = f"-{k}*({inverse})*{slope} + {sigma}^2/2*{curvature}"
    payoff = f"y > {float(g(strike))}" if digital else "y"
    horizon = draw.log_uniform(0.2, 4)
    return Model([WIENER], [[f"{sigma}*{slope}"]], [drift], payoff, horizon, g(starts).tolist(), mean)


def logistic(draw: Draws, steps: int) -> Model:
    """The reciprocal of a population with logistic growth, over up to twenty times its relaxation time.

    For dY = Y(1 - Y) dt + σY dW, the mean m of 1/Y solves m' = 1 - (1 - σ²) m. For σ² < 2/5 the fourth
    moment of 1/Y is bounded.
    """
    sigma, points = draw.uniform(0.05, 0.55), draw.several(lambda: draw.log_uniform(0.05, 3))
    level = 1 / (1 - sigma**2)

    def mean(t: Array) -> Array:
        return level + (1 / np.array(points) - level) * np.exp(-t / level)

    return Model([WIENER], [[f"{sigma}*y"]], ["y*(1 - y)"], "1/y", draw.log_uniform(0.5, 20), points, mean)


def _kummer(b: float, z: Array) -> Array:
    """₁F₁(1; b; -z). For large z, where SciPy's takes minutes, it is (b - 1) Σ_n (2 - b)_n / z^{n+1}."""
    far = np.maximum(z, _ASYMPTOTIC)
    series = (b - 1) * sum(poch(2 - b, n) / far ** (n + 1) for n in range(_TERMS))
    return np.where(z > _ASYMPTOTIC, series, hyp1f1(1, b, -np.clip(z, _NEGLIGIBLE, _ASYMPTOTIC)))


def three_halves(draw: Draws, steps: int) -> Model:
    """The mean of the 3/2 model, which is the reciprocal of a square-root process.

    For dY = kY(1 - Y) dt + σY^{3/2} dW, R = 1/Y solves dR = (k + σ² - kR) dt - σ√R dW. So R_t/c is
    noncentral χ² with 2b = 4(k + σ²)/σ² degrees of freedom and noncentrality 2z = e^{-kt}/(cx), where
    c = σ²(1 - e^{-kt})/(4k). Hence E Y_t = ₁F₁(1; b; -z) / (2c(b - 1)). Moments below b are finite.
    """
    k, points = draw.log_uniform(0.3, 5), draw.several(lambda: draw.log_uniform(0.2, 3))
    sigma = rounded(math.sqrt(2 * k / draw.log_uniform(2.5, 20)))
    b = 2 + 2 * k / sigma**2

    def mean(t: Array) -> Array:
        c = sigma**2 / 4 * t * exprel(-k * t)
        return _kummer(b, np.exp(-k * t) / (2 * c * points)) / (2 * c * (b - 1))

    coefficient, horizon = f"{sigma}*max(y, 0)^1.5", draw.log_uniform(0.2, 4)
    return Model([WIENER], [[coefficient]], [f"{k}*y*(1 - y)"], "y", horizon, points, mean)


def bessel(draw: Draws, steps: int) -> Model:
    """A Bessel process of dimension 2 or more, whose drift has a pole that it does not reach.

    For dY = (d - 1)/(2Y) dt + dW,  E exp(-uY_t²) = (1 + 2ut)^{-d/2} exp(-ux²/(1 + 2ut)).
    """
    c, u = draw.log_uniform(0.5, 3), draw.log_uniform(0.1, 1)  # c = (d - 1)/2
    points = draw.several(lambda: draw.log_uniform(0.1, 2))

    def mean(t: Array) -> Array:
        return (1 + 2 * u * t) ** -(c + 0.5) * np.exp(-u * np.square(points) / (1 + 2 * u * t))

    return Model([WIENER], [["1"]], [f"{c}/y"], f"exp(-{u}*y^2)", draw.log_uniform(0.1, 2), points, mean)
