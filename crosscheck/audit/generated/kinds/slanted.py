"""Two states whose jumps and kinks do not follow the axes, and so not Rothe's mesh."""

import numpy as np
from scipy.special import exprel, gammaln, ndtr, xlogy

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import WIENER
from crosscheck.audit.generated.equation import random_points
from crosscheck.audit.generated.model import Model
from levysde import Driver, Merton, Stable
from levysde.support.arrays import Array

# Even functions g, each with the h for which g(s) = ∫_0^∞ h(θ) cos(θs) dθ.
_PROFILES = {
    "exp(-({})^2/2)": lambda theta: np.sqrt(2 / np.pi) * np.exp(-(theta**2) / 2),
    "1/(1 + ({})^2)": lambda theta: np.exp(-theta),
    "exp(-abs({}))": lambda theta: 2 / np.pi / (1 + theta**2),
}
# The trapezoidal rule in log θ, on the ray at the angle π/8, where the integrand decays without oscillating.
# It does so within π/8 on either side, so the rule errs by exp(-2π·(π/8)/0.08) = 4e-14.
_SPACING = 0.08
_RAY = np.exp(np.arange(-32, 32, _SPACING) + 1j * np.pi / 8)
_MOST_JUMPS = 400  # their mean number is under 150 at any time whose chance is above 1e-20


def _stable_mean(profile: str, centre: Array, width: Array, index: float) -> Array:
    """E g(centre + width·S), for the profile g and the law E exp(iθS) = exp(-|θ|^index)."""
    exponent = 1j * np.abs(centre)[..., None] * _RAY - width[..., None] ** index * _RAY**index
    return (np.exp(exponent) @ (_SPACING * _RAY * _PROFILES[profile](_RAY))).real


def plane_stable(draw: Draws, steps: int) -> Model:
    """Two independent stable Ornstein-Uhlenbeck processes Z = B Y, under a product of bumps or peaks in Z.

    In three of four problems B is not diagonal, so that the jumps and the kinks are slanted. For
    dZ = -k Z dt + dX with the index α,  Z_t is stable with the centre z e^{-kt}, and its width to the power α
    is that of X_1 times (1 - e^{-αkt})/(αk).
    """
    slant = draw.chance(0.75)
    shear = np.eye(2) + slant * np.array([[0, draw.uniform(-0.6, 0.6)], [draw.uniform(-0.6, 0.6), 0]])
    drivers = [Stable(alpha=draw.uniform(1.1, 1.9), scale=draw.uniform(0.2, 0.8)) for _ in range(2)]
    k, profiles = draw.choice(0.0, draw.log_uniform(0.2, 2)), [draw.choice(*_PROFILES) for _ in range(2)]
    points = random_points(draw, 2)

    def mean(t: Array) -> Array:
        widths = (one.scale * (t * exprel(-one.alpha * k * t)) ** (1 / one.alpha) for one in drivers)
        parts = zip(profiles, shear @ points.T, widths, drivers, strict=True)
        return np.prod([_stable_mean(g, z * np.exp(-k * t), s, one.alpha) for g, z, s, one in parts], axis=0)

    factors = (g.format(f"{a}*y1 + {b}*y2") for g, (a, b) in zip(profiles, shear, strict=True))
    return Model(
        drivers,
        np.linalg.inv(shear).astype(str).tolist(),
        [f"-{k}*y1", f"-{k}*y2"] if k else [],
        "*".join(f"({factor})" for factor in factors),
        draw.log_uniform(0.3, 1.5),
        points.tolist(),
        mean,
    )


def plane_spread(draw: Draws, steps: int) -> Model:
    """A put or a digital on the spread S = Y1 - w Y2 of correlated diffusions. Half of them jump together.

    After j of Merton's jumps S_t is normal, with some mean m and variance s², and j is Poisson. With
    d = (K - m)/s the digital is then worth Φ(d), and the put s (d Φ(d) + φ(d)).
    """
    weights, points = np.array([1, -draw.uniform(0.5, 1.5)]), random_points(draw, 2) / 2
    noise = np.array([[draw.uniform(0.3, 1), 0], [draw.uniform(-0.5, 0.5), draw.uniform(0.3, 1)]])
    column, intensity = np.array([1, draw.uniform(-1, 1)]), draw.choice(0.0, draw.log_uniform(0.3, 2))
    centre, deviation = draw.uniform(-0.4, 0.4), draw.log_uniform(0.1, 0.5)
    strike, digital = round(points[0] @ weights + draw.uniform(-0.3, 0.3), 3), draw.chance(0.4)
    j, gain = np.arange(_MOST_JUMPS)[:, None, None], weights @ column

    def mean(t: Array) -> Array:
        s = np.sqrt(t * np.square(weights @ noise).sum() + j * (gain * deviation) ** 2)
        d = (strike - points @ weights - j * gain * centre) / s
        paid = ndtr(d) if digital else s * (d * ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))
        return (np.exp(xlogy(j, intensity * t) - intensity * t - gammaln(j + 1)) * paid).sum(0)

    drivers: list[Driver] = [WIENER, WIENER]
    spread = f"y1 - {-weights[1]}*y2"
    if intensity:
        drivers.append(
            Merton(mean=intensity * centre, intensity=intensity, jump_mean=centre, jump_std=deviation)
        )
    coefficient = np.column_stack([noise, column])[:, : len(drivers)].astype(str).tolist()
    payoff = f"{spread} < {strike}" if digital else f"max({strike} - ({spread}), 0)"
    return Model(drivers, coefficient, [], payoff, draw.log_uniform(0.3, 1.5), points.tolist(), mean)
