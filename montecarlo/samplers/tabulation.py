"""A sampler for any driver, from its density alone. It is approximate, and measures how much."""

import math
from functools import lru_cache

import numpy as np

from levysde import Driver
from levysde.drivers.measure import JumpSide
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule
from montecarlo.samplers.processes import JumpDiffusion, Shape

_MOST_JUMPS = 100  # over the horizon and for each side, if there are infinitely many: each one is drawn
_BINS = (8, 128)  # in a panel, by the cube root of its mass; the table then fits the processor's cache


def _tabulate(side: JumpSide, cut: float) -> tuple[Array, float]:
    """Rows (intensity, location, scale) of uniform jumps, and the variance left for a Brownian part.

    Each bin keeps its mass, mean and variance. The jumps below `cut`, whose moments are m_k, keep the
    first four: one atom of size m_4/m_3 has the last two, and a Brownian part the rest of m_2.
    """
    masses, edges = side.rule[1].sum(1)[side.edges[:-1] >= cut], side.edges[side.edges >= cut]
    bins = np.maximum(_BINS[1] * np.cbrt(masses / masses.max(initial=1e-300)), _BINS[0]).astype(int)
    fences = np.interp(np.arange(bins.sum() + 1), np.append(0, bins.cumsum()), edges)
    z, w = interval_rule(fences[:-1], fences[1:], 4)
    w = w * side.density(z)
    z, w = z[w.sum(1) > 0], w[w.sum(1) > 0]
    mass = w.sum(1)
    mean = (w * z).sum(1) / mass
    half_width = np.sqrt(3 * (w * (z - mean[:, None]) ** 2).sum(1) / mass)
    rows = np.column_stack([mass, side.sign * mean, half_width])
    second, third, fourth = (float(side.moment(k, 0, cut)) for k in (2, 3, 4))
    if (cut == side.edges[0] and side.index < 1) or fourth == 0:
        return rows, 0.0
    size = fourth / third
    return np.vstack([rows, [third / size**3, side.sign * size, 0]]), max(second - third / size, 0)


@lru_cache(maxsize=32)
def tabulated(driver: Driver, horizon: float) -> JumpDiffusion:
    """The driver with its larger jumps from a table, and its smallest as a Brownian part.

    A finite intensity of up to twenty times `_MOST_JUMPS` is drawn whole, since that leaves no error.
    """
    rows, variance = np.empty((0, 3)), driver.sigma**2
    for side in driver.sides:
        most = _MOST_JUMPS / horizon
        more, small = _tabulate(side, side.edges[0] if side.intensity < 20 * most else side.quantile(most))
        rows, variance = np.vstack([rows, more]), variance + small
    intensities, locations, scales = rows.T
    drift = driver.path_drift if variance == 0 else driver.b - float(intensities @ locations)
    return JumpDiffusion(drift, math.sqrt(variance), intensities, locations, scales, Shape.UNIFORM)
