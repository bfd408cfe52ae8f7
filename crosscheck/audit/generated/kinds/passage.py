"""First passage through a barrier at which the noise does not die."""

import math

import numpy as np
from scipy.special import log_ndtr

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.drivers import (
    WIENER,
)
from crosscheck.audit.generated.model import Model
from levysde import Brownian, Kou
from levysde.support.arrays import Array

_IMAGES = 40  # on each side. The last is 9 standard deviations away at the latest time that is integrated
_ANGLES = 200  # Gauss nodes for the probability of ruin; the pole of its integrand is 0.08 away or more


def _log_normal_mass(low: Array, high: Array) -> Array:
    """log(Φ(high) - Φ(low)), taken in the lower tail so that nothing cancels."""
    near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    return near + np.log(-np.expm1(far - near))


def brownian_passage(draw: Draws, steps: int) -> Model:
    """Brownian motion with drift, or its exponential, killed at one barrier or two.

    The payoff is 1 or a digital. By the method of images, x + μt + W_t killed at 0 and L has the density
    Σ ± e^{μ(c - x)} φ_t(y - c - μt), over c = 2nL ± x for all whole n. With one barrier, n = 0.
    """
    mu, width, two_sided = draw.uniform(-1.5, 1.5), draw.uniform(1.5, 4), draw.chance(0.5)
    top = width if two_sided else math.inf
    starts = np.array(draw.several(lambda: rounded(width * draw.log_uniform(0.03, 0.9))))
    strike = draw.choice(0.0, rounded(width * draw.uniform(0.1, 0.6)))
    shifts = 2 * width * np.arange(-_IMAGES, _IMAGES + 1) if two_sided else np.zeros(1)

    def mean(t: Array) -> Array:
        def images(sign: int) -> Array:
            c = shifts[:, None, None] + sign * starts
            low, high = ((end - c - mu * t) / np.sqrt(t) for end in (strike, top))
            return np.exp(mu * (c - starts) + _log_normal_mass(low, high)).sum(0)

        return images(1) - images(-1)

    horizon, sigma = draw.log_uniform(0.1, 2), draw.choice(0.0, draw.log_uniform(0.1, 0.8))

    def state(z: float) -> float:
        return math.exp(sigma * z) if sigma else float(z)

    return Model(
        [WIENER if sigma else Brownian(mean=mu, sigma=1)],
        [[f"{sigma}*y" if sigma else "1"]],
        [f"({sigma}*{mu} + {sigma}^2/2)*y"] if sigma else [],
        f"y > {state(strike)}" if strike else "1",
        horizon,
        [state(z) for z in starts],
        mean,
        lower=state(0),
        upper=state(width) if two_sided else None,
    )


def exponential_claims(draw: Draws, steps: int) -> Model:
    """An insurer's survival in the Cramér-Lundberg model.

    Premiums come at the rate 1, and claims of mean 1 at the intensity β < 1. With r = √β, the
    probability of ruin by the time t is β e^{-(1 - β)x} - (1/π) ∫_0^π f g / h dθ, where
    h = 1 + β - 2r cos θ,  f = β exp(x(r cos θ - 1) - ht)  and  g = cos(xr sin θ) - cos(xr sin θ + 2θ).
    """
    beta, points = draw.uniform(0.3, 0.85), draw.several(lambda: draw.log_uniform(0.02, 8))
    x, r = np.array(points), math.sqrt(beta)
    nodes, weights = np.polynomial.legendre.leggauss(_ANGLES)
    theta = np.pi * (1 + nodes[:, None]) / 2
    h, turn = 1 + beta - 2 * r * np.cos(theta), x * r * np.sin(theta)
    terms = beta * np.exp(x * (r * np.cos(theta) - 1)) * (np.cos(turn) - np.cos(turn + 2 * theta)) / h

    def mean(t: Array) -> Array:
        return 1 - beta * np.exp((beta - 1) * x) + (np.exp(-t * h.T) * weights / 2) @ terms

    as_drift = draw.chance(0.5)  # or else the premiums are part of the driver
    claims = Kou(mean=-beta if as_drift else 1 - beta, intensity=beta, p_up=0, rate_down=1)
    return Model(
        [claims], [["1"]], ["1"] if as_drift else [], "1", draw.log_uniform(1, 40), points, mean, lower=0
    )
