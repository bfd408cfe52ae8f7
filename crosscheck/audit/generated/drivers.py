"""Random drivers, and the same driver on a faster clock."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import factorial

from crosscheck.audit.generated.draws import Draws
from levysde import CGMY, NIG, Beta, Brownian, Driver, Kou, Merton, Stable, VarianceGamma
from levysde.support.arrays import Array

WIENER = Brownian(sigma=1)
WITH_MOMENTS = ("brownian", "merton", "kou", "nig", "vg", "cgmy", "beta")
FAMILIES = (*WITH_MOMENTS, "stable")

# Cauchy's integral for the cumulants. Every tail here decays at a rate of 1.5 or more, so the
# trapezoidal rule on this circle is exact to (0.5/1.5)^64.
_RADIUS, _NODES = 0.5, 64


def random_driver(draw: Draws, families: tuple[str, ...] = FAMILIES) -> Driver:
    """A driver that moves by about 1 in a time of 1. Half of those with jumps have no Brownian part."""
    family, mean = draw.choice(*families), draw.uniform(-0.5, 0.5)
    sigma = draw.choice(0.0, draw.uniform(0.1, 0.7))
    up, down = draw.uniform(2, 8), draw.uniform(2, 8)  # the rates at which the tails decay
    intensity = draw.log_uniform(0.3, 10)
    match family:
        case "brownian":
            return Brownian(mean=mean, sigma=draw.uniform(0.3, 1.2))
        case "merton":
            centre, spread = draw.uniform(-0.4, 0.4), draw.log_uniform(0.05, 0.5)
            return Merton(mean=mean, sigma=sigma, intensity=intensity, jump_mean=centre, jump_std=spread)
        case "kou":
            p_up = draw.uniform(0.1, 0.9)
            return Kou(mean=mean, sigma=sigma, intensity=intensity, p_up=p_up, rate_up=up, rate_down=down)
        case "nig":
            alpha, beta = round((up + down) / 2, 3), round((down - up) / 2, 3)
            return NIG(mean=mean, sigma=sigma, alpha=alpha, beta=beta, delta=draw.log_uniform(0.3, 3))
        case "vg":
            scale, nu, theta = draw.uniform(0.2, 0.8), draw.log_uniform(0.05, 0.6), draw.uniform(-0.3, 0.3)
            return VarianceGamma(mean=mean, sigma=sigma, scale=scale, nu=nu, theta=theta)
        case "cgmy":
            size, index = draw.log_uniform(0.1, 1), draw.uniform(0.1, 1.7)
            return CGMY(mean=mean, sigma=sigma, C=size, G=down, M=up, Y=index)
        case "beta":
            sides = {
                f"{key}_{side}": value
                for side, rate in (("up", up), ("down", down))
                for key, value in (
                    ("c", draw.log_uniform(0.2, 2)),
                    ("alpha", rate),
                    ("beta", draw.uniform(1, 2)),
                    ("lambda", draw.uniform(0.5, 2.5)),
                )
            }
            return Beta(mean=mean, sigma=sigma, **sides)
    index, skew, scale = draw.uniform(1.1, 1.9), draw.uniform(-1, 1), draw.uniform(0.2, 0.8)
    return Stable(mean=mean, sigma=sigma, alpha=index, beta=skew, scale=scale)


def sped_up(driver: Driver, factor: float) -> Driver:
    """The process t ↦ X_{factor·t}, whose exponent is factor·Ψ."""
    root = math.sqrt(factor)
    driver = replace(driver, mean=driver.b * factor, sigma=driver.sigma * root)
    match driver:
        case Brownian():
            return driver
        case Merton() | Kou():
            return replace(driver, intensity=driver.intensity * factor)
        case NIG():
            return replace(driver, delta=driver.delta * factor)
        case VarianceGamma():
            return replace(
                driver, scale=driver.scale * root, nu=driver.nu / factor, theta=driver.theta * factor
            )
        case CGMY():
            return replace(driver, C=driver.C * factor)
        case Beta():
            return replace(driver, c_up=driver.c_up * factor, c_down=driver.c_down * factor)
        case Stable():
            return replace(driver, scale=driver.scale * factor ** (1 / driver.alpha))
    raise TypeError(f"there is no rule for changing the clock of a {driver.family} driver")


def cumulants(driver: Driver, count: int) -> Array:
    """κ'(0), κ''(0), ...: the first cumulants of X_1, for a random driver with moments."""
    circle = _RADIUS * np.exp(2j * np.pi * np.arange(_NODES) / _NODES)
    orders = np.arange(1, count + 1)
    return np.fft.fft(driver.cumulant(circle)).real[orders] / _NODES * factorial(orders) / _RADIUS**orders
