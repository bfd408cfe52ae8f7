"""Random laws of marks, with their characteristic functions. None of it comes from `levysde`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from crosscheck.audit.generated.draws import Draws, rounded
from levysde.support.arrays import Array, Complex

Transform: TypeAlias = Callable[[Array], NDArray[Any]]  # from frequencies to complex numbers

ELEMENTARY = ("normal", "exponential", "uniform", "gamma", "discrete")  # whose transform is a formula
LAWS = (*ELEMENTARY, "weibull", "lognormal", "pareto")

# The other transforms are integrals along a ray into the upper half plane, on which exp(iuz) decays. In the
# logarithm of the distance the trapezoidal rule is then exact to exp(-2π·angle/spacing) = 4e-17.
_ANGLE, _SPACING = 0.3, 0.05
_RAY = np.exp(np.arange(-50, 30, _SPACING) + 1j * _ANGLE)  # beyond its ends lies a chance of under 1e-15


@dataclass(frozen=True)
class Mark:
    """A law as a case file states it, with u ↦ E exp(iuz) and p ↦ E z^p."""

    table: dict[str, Any]
    transform: Transform
    moment: Callable[[int], float]


def random_mark(draw: Draws, laws: tuple[str, ...] = LAWS, least_tail: float = 1.2) -> Mark:
    """A mark of about 0.5, which is positive unless it is normal. Pareto's index is at least `least_tail`."""
    law, scale = draw.choice(*laws), draw.uniform(0.2, 0.6)
    shape, centre = draw.uniform(0.7, 2.5), draw.uniform(-0.5, 0.5)
    match law:
        case "normal":
            return Mark(
                {"law": law, "mean": centre, "std": scale},
                lambda u: np.exp(1j * centre * u - (scale * u) ** 2 / 2),
                stats.norm(centre, scale).moment,
            )
        case "exponential":
            table = {"law": law, "mean": scale}
            return Mark(table, lambda u: 1 / (1 - 1j * scale * u), stats.expon(0, scale).moment)
        case "gamma":
            table = {"law": law, "shape": shape, "scale": scale}
            return Mark(table, lambda u: (1 - 1j * scale * u) ** -shape, stats.gamma(shape, 0, scale).moment)
        case "uniform":
            low, high = max(centre, 0), rounded(max(centre, 0) + scale)
            return Mark(
                {"law": law, "low": low, "high": high},
                lambda u: np.exp(0.5j * (low + high) * u) * np.sinc((high - low) * u / (2 * np.pi)),
                stats.uniform(low, high - low).moment,
            )
        case "discrete":
            values = draw.several(lambda: draw.uniform(0.05, 1))
            weights = [draw.choice(1, 2, 5) for _ in values]
            return Mark(
                {"law": law, "values": values, "weights": weights},
                lambda u: np.average(np.exp(1j * np.multiply.outer(u, values)), -1, weights),
                lambda p: float(np.average(np.power(values, p), weights=weights)),
            )
        case "weibull":
            power = (_RAY / scale) ** shape
            return Mark(
                {"law": law, "shape": shape, "scale": scale},
                partial(_along_ray, 0, shape * power * np.exp(-power)),
                stats.weibull_min(shape, 0, scale).moment,
            )
        case "lognormal":
            mu, sigma = draw.uniform(-1.5, -0.5), draw.uniform(0.3, 0.8)
            bell = np.exp(-(((np.log(_RAY) - mu) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
            table = {"law": law, "mu": mu, "sigma": sigma}
            return Mark(table, partial(_along_ray, 0, bell), stats.lognorm(sigma, 0, np.exp(mu)).moment)
    index = draw.uniform(least_tail, least_tail + 2)
    return Mark(
        {"law": law, "shape": index, "scale": scale},
        partial(_along_ray, scale, index * _RAY / scale * (1 + _RAY / scale) ** (-index - 1)),
        stats.pareto(index, 0, scale).moment,
    )


def _along_ray(start: float, density: NDArray[Any], u: Array) -> Complex:
    """E exp(iuz), from the density of log(z - start) on the ray."""
    found = np.exp(1j * np.multiply.outer(np.abs(u), start + _RAY)) @ density * _SPACING
    return np.where(u < 0, found.conj(), found)
