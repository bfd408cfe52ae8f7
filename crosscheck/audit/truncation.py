"""The Wiener-Hopf product cut after some factors, with nothing put in place of the rest."""

import numpy as np
from scipy.optimize import brentq

from levysde import Driver, Hyperexponential
from levysde.drivers.exponentials import Exponentials
from levysde.support.arrays import Array


def truncated(driver: Driver, rate: float, factors: int) -> Hyperexponential:
    """The process whose law at a time of that rate is Π (1 - s/pole)/(1 - s/root), over the first factors.

    The cut product is q/(q - κ(s)) for a compound Poisson process with the same poles, whose
    intensities are its residues. So the ordinary sampler, given that process, draws the cut product.
    """
    sides = driver.exponentials()
    assert sides is not None
    up, down = (side.rates[:factors] for side in sides)
    poles = np.append(up, -down)
    roots = _roots(driver, sides, rate, np.concatenate([[0], up[:-1], [0], -down[:-1]]), poles)
    others = 1 - poles[:, None] / poles + np.eye(len(poles))
    intensities = -rate * ((1 - poles[:, None] / roots) / others).prod(1)
    return Hyperexponential(
        mean=float((intensities / poles).sum()),
        intensities_up=tuple(intensities[:factors]),
        rates_up=tuple(up),
        intensities_down=tuple(intensities[factors:]),
        rates_down=tuple(down),
    )


def _roots(
    driver: Driver, sides: tuple[Exponentials, Exponentials], rate: float, inner: Array, outer: Array
) -> Array:
    """The root of κ(s) = q between each pair of neighbouring poles, by Brent's method.

    Here κ(s) = bs + s²(v/2 + Σ c/(p(p - s))) over the poles p with the intensities c. The variance v is that
    of the Brownian part and of the jumps beyond the last pole. κ runs from -∞ (or 0) to +∞ in each interval.
    """
    up, down = sides
    poles, intensities = np.append(up.rates, -down.rates), np.append(up.intensities, down.intensities)
    variance = driver.sigma**2 + up.remainder + down.remainder

    def excess(s: float) -> float:
        jumps = float(np.sum(intensities / poles / (poles - s)))
        return s * (driver.b + s * (variance / 2 + jumps)) - rate

    ends = zip(np.nextafter(inner, outer), np.nextafter(outer, inner), strict=True)  # κ is infinite at a pole
    return np.array([brentq(excess, *pair) for pair in ends])
