"""Means that change much faster than the horizon, which a few gamma times smooth away."""

import math

import numpy as np
from scipy.special import ndtr

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.drivers import (
    WIENER,
    random_driver,
)
from crosscheck.audit.generated.model import Model
from levysde import Brownian
from levysde.support.arrays import Array


def phase(draw: Draws, steps: int) -> Model:
    """A noisy phase after up to thirty turns, with any driver.

    For dY = dt + a dX,  E exp(2πiY_t) = exp(2πi(x + t) - tΨ(2πa)). The noise a is chosen to leave
    between a third and 95% of the amplitude at the horizon.
    """
    driver, turns, damping = random_driver(draw), draw.log_uniform(1, 30), draw.log_uniform(0.05, 1)
    points = draw.several(lambda: draw.uniform(0, 1))
    a = 1e-5
    while a < 1 and turns * driver.exponent(2 * np.pi * a).real < damping:
        a = rounded(1.05 * a)

    def mean(t: Array) -> Array:
        return np.exp(2j * np.pi * (t + points) - t * driver.exponent(2 * np.pi * a)).real

    return Model(
        [driver], [[f"{a}"]], ["1"], "cos(2*pi*y)", turns, points, mean, time_scale=0.25, needs_limit=True
    )


def rotation(draw: Draws, steps: int) -> Model:
    """A damped rotation in two states, over up to six turns.

    For Z = Y1 + iY2 with dZ = (2πi - k) Z dt + σ(dW1 + i dW2),  E Z_t^p = z^p exp(p(2πi - k)t),
    since z^p is harmonic. The payoff is the real part of z or of z².
    """
    turns, degree = draw.log_uniform(0.5, 6), draw.choice(1, 2)
    k, sigma = (
        rounded(draw.log_uniform(0.05, 0.7) / turns),
        rounded(draw.uniform(0.1, 0.4) / math.sqrt(turns)),
    )
    start = [draw.uniform(0.5, 1.2), draw.uniform(-1, 1)]

    def mean(t: Array) -> Array:
        return ((complex(*start) * np.exp((2j * np.pi - k) * t)) ** degree).real

    return Model(
        [WIENER, WIENER],
        [[f"{sigma}", "0"], ["0", f"{sigma}"]],
        [f"-{k}*y1 - 2*pi*y2", f"2*pi*y1 - {k}*y2"],
        "y1" if degree == 1 else "y1^2 - y2^2",
        turns,
        [start],
        mean,
        time_scale=0.1,
        needs_limit=True,
    )


def window(draw: Draws, steps: int) -> Model:
    """A narrow window, through which a drift carries the state at about the horizon.

    For Y = x + t + σW,  P(|Y_t - 1| < w) = Φ((1 + w - x - t)/(σ√t)) - Φ((1 - w - x - t)/(σ√t)).
    """
    sigma = draw.log_uniform(0.003, 0.1)
    w = rounded(sigma * draw.log_uniform(0.5, 3))
    points = draw.several(lambda: rounded(sigma * draw.uniform(-1.5, 1.5)))

    def mean(t: Array) -> Array:
        gap, spread = 1 - t - np.array(points), sigma * np.sqrt(t)
        return ndtr((gap + w) / spread) - ndtr((gap - w) / spread)

    as_drift = draw.chance(0.5)  # or else it is the driver's mean
    driver, drift = Brownian(mean=0 if as_drift else 1, sigma=sigma), ["1"] if as_drift else []
    return Model(
        [driver], [["1"]], drift, f"abs(y - 1) < {w}", 1, points, mean, time_scale=sigma, needs_limit=True
    )
