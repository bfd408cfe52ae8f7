"""The laws of marks: the random numbers that a jump event draws afresh each time."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammainccinv, gammaincinv, gammaln, ndtri, xlogy

from levysde import limits
from levysde.drivers.driver import parameter
from levysde.errors import CaseError
from levysde.formula.quantity import stated
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule
from levysde.support.validation import NONNEGATIVE, POSITIVE, REAL, Range, as_list

_DEPTHS = np.array([0, 0.5, 1.5, 3, 6, 10, 16, 24, 34, 46, 60, 75])  # -log of twice a tail's chance
_ROUGH_NODES = 3  # between two of those depths: a mean is then good to about 1e-4
_TAIL_INDEX = Range(0.2, math.inf, "[)", "the tail would overflow a double")


@dataclass(frozen=True, kw_only=True)
class Law(ABC):
    """A law on the line. It has `atoms`, or else a `density` that is smooth between its two ends."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for entry in fields(self):
            if "check" in entry.metadata and (value := getattr(self, entry.name)) is not entry.default:
                object.__setattr__(self, entry.name, entry.metadata["check"](entry.name, value))

    @abstractmethod
    def below(self, chance: Array) -> Array:
        """The value that the mark falls below with that chance; its least value for a chance of 0."""

    @abstractmethod
    def above(self, chance: Array) -> Array:
        """The value that the mark exceeds with that chance, which may be far below rounding."""

    @abstractmethod
    def density(self, z: Array) -> Array:
        """The density at z, which lies between the `ends`."""

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        """The rising values and their chances, if the law is discrete."""
        return None

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value, which may be infinite."""
        with np.errstate(all="ignore"):
            return self.below(np.zeros(1)).item(), self.above(np.zeros(1)).item()

    @property
    def median(self) -> float:
        return self.below(np.array([0.5])).item()

    @cached_property
    def rough_rule(self) -> tuple[Array, Array]:
        """A few dozen values and chances for a-priori estimates, which follow both tails to 1e-32."""
        depths, weights = (part.ravel() for part in interval_rule(_DEPTHS[:-1], _DEPTHS[1:], _ROUGH_NODES))
        if self.atoms and len(self.atoms[0]) <= 2 * len(depths):
            return self.atoms
        tails = np.exp(-depths) / 2
        values, chances = np.append(self.below(tails), self.above(tails)), np.tile(weights * tails, 2)
        return values[np.isfinite(values)], chances[np.isfinite(values)] / chances.sum()

    def to_table(self) -> dict[str, Any]:
        given = {entry.name: stated(getattr(self, entry.name)) for entry in fields(self)}
        return {"law": self.name} | {key: value for key, value in given.items() if value is not None}


def _bell(x: Array) -> Array:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class Normal(Law):
    name = "normal"
    mean: float = parameter(REAL, 0.0)
    std: float = parameter(NONNEGATIVE, 1.0)

    def below(self, chance: Array) -> Array:
        return self.mean + (self.std * ndtri(chance) if self.std else 0 * chance)

    def above(self, chance: Array) -> Array:
        return 2 * self.mean - self.below(chance)

    def density(self, z: Array) -> Array:
        return _bell((z - self.mean) / self.std) / self.std

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        return None if self.std else (np.array([self.mean]), np.ones(1))


@dataclass(frozen=True, kw_only=True)
class Lognormal(Law):
    """exp(mu + sigma·Z) for a standard normal Z."""

    name = "lognormal"
    mu: float = parameter(Range(-300, 300, "[]"))
    sigma: float = parameter(Range(0, 10, "(]"))

    def below(self, chance: Array) -> Array:
        return np.exp(self.mu + self.sigma * ndtri(chance))

    def above(self, chance: Array) -> Array:
        return np.exp(self.mu - self.sigma * ndtri(chance))

    def density(self, z: Array) -> Array:
        return _bell((np.log(z) - self.mu) / self.sigma) / (self.sigma * z)


@dataclass(frozen=True, kw_only=True)
class Exponential(Law):
    name = "exponential"
    mean: float = parameter(Range(0, why="for jumps downward put a minus sign in the move"))

    def below(self, chance: Array) -> Array:
        return -self.mean * np.log1p(-chance)

    def above(self, chance: Array) -> Array:
        return -self.mean * np.log(chance)

    def density(self, z: Array) -> Array:
        return np.exp(-z / self.mean) / self.mean


@dataclass(frozen=True, kw_only=True)
class Uniform(Law):
    name = "uniform"
    low: float = parameter()
    high: float = parameter()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low >= self.high:
            raise CaseError(f"low must be less than high = {self.high:g}, not {self.low:g}.")

    def below(self, chance: Array) -> Array:
        return self.low + (self.high - self.low) * chance

    def above(self, chance: Array) -> Array:
        return self.high - (self.high - self.low) * chance

    def density(self, z: Array) -> Array:
        return np.full_like(z, 1 / (self.high - self.low))


@dataclass(frozen=True, kw_only=True)
class Gamma(Law):
    """The density is proportional to z^(shape - 1) exp(-z/scale)."""

    name = "gamma"
    shape: float = parameter(Range(0.05, 1e6, "[]", "beyond these a double cannot hold its density"))
    scale: float = parameter(POSITIVE, 1.0)

    def below(self, chance: Array) -> Array:
        return self.scale * gammaincinv(self.shape, chance)

    def above(self, chance: Array) -> Array:
        return self.scale * gammainccinv(self.shape, chance)

    def density(self, z: Array) -> Array:
        x = z / self.scale
        return np.exp(xlogy(self.shape - 1, x) - x - gammaln(self.shape)) / self.scale


@dataclass(frozen=True, kw_only=True)
class Weibull(Law):
    """It exceeds z with the chance exp(-(z/scale)^shape)."""

    name = "weibull"
    shape: float = parameter(_TAIL_INDEX)
    scale: float = parameter(POSITIVE, 1.0)

    def below(self, chance: Array) -> Array:
        return self.scale * (-np.log1p(-chance)) ** (1 / self.shape)

    def above(self, chance: Array) -> Array:
        return self.scale * (-np.log(chance)) ** (1 / self.shape)

    def density(self, z: Array) -> Array:
        power = (z / self.scale) ** self.shape
        return self.shape * power / z * np.exp(-power)


@dataclass(frozen=True, kw_only=True)
class Pareto(Law):
    """It is at least `scale`, and exceeds z with the chance (scale/z)^shape."""

    name = "pareto"
    shape: float = parameter(_TAIL_INDEX)
    scale: float = parameter(POSITIVE, 1.0)

    def below(self, chance: Array) -> Array:
        return self.above(1 - chance)

    def above(self, chance: Array) -> Array:
        return self.scale * chance ** (-1 / self.shape)

    def density(self, z: Array) -> Array:
        return self.shape / z * (self.scale / z) ** self.shape


def _numbers(allowed: Range) -> Any:
    def check(key: str, value: object) -> tuple[float, ...]:
        if not 1 <= len(items := as_list(value)) <= limits.MARK_VALUES:
            raise CaseError(f"{key} must list 1 to {limits.MARK_VALUES:,} numbers, not {len(items):,}.")
        return tuple(allowed(f"{key}[{k}]", item) for k, item in enumerate(items))

    return check


@dataclass(frozen=True, kw_only=True)
class Discrete(Law):
    """One of the `values`, with chances in proportion to the `weights`, or else equal ones."""

    name = "discrete"
    values: tuple[float, ...] = parameter(_numbers(REAL))
    weights: tuple[float, ...] | None = parameter(_numbers(NONNEGATIVE), None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None and len(self.weights) != len(self.values):
            raise CaseError(
                f"weights must have an entry for each of the {len(self.values):,} values, not "
                f"{len(self.weights):,}. Leave them out for equal chances."
            )
        if self.weights is not None and not 0 < sum(self.weights) < math.inf:
            raise CaseError("weights must have a positive and finite sum. Leave them out for equal chances.")

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        values, index = np.unique(self.values, return_inverse=True)
        weights = np.bincount(index, self.weights).astype(float)
        return values[weights > 0], weights[weights > 0] / weights.sum()

    def below(self, chance: Array) -> Array:
        values, chances = self.atoms
        return values[np.searchsorted(chances.cumsum()[:-1], chance)]

    def above(self, chance: Array) -> Array:
        values, chances = self.atoms
        return values[::-1][np.searchsorted(chances[::-1].cumsum()[:-1], chance)]

    def density(self, z: Array) -> Array:
        return np.zeros_like(z)


@dataclass(frozen=True, kw_only=True)
class SciPyLaw(Law):
    """A frozen continuous distribution of `scipy.stats`. Like a Python function, it cannot be compiled."""

    name = "scipy"
    distribution: Any

    def below(self, chance: Array) -> Array:
        return np.asarray(self.distribution.ppf(chance), dtype=float)

    def above(self, chance: Array) -> Array:
        return np.asarray(self.distribution.isf(chance), dtype=float)

    def density(self, z: Array) -> Array:
        return np.asarray(self.distribution.pdf(z), dtype=float)

    def to_table(self) -> dict[str, Any]:
        """Its name, and quantiles that tell it from other laws."""
        name = getattr(getattr(self.distribution, "dist", None), "name", None) or "distribution"
        return {"law": f"<SciPy {name}>", "deciles": self.below(np.arange(1, 10) / 10).tolist()}


LAWS: dict[str, type[Law]] = {
    law.name: law for law in (Normal, Exponential, Uniform, Gamma, Weibull, Pareto, Lognormal, Discrete)
}
