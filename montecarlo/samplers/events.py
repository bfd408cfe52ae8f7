"""Samplers of a jump event: whether one comes in a step, and its marks.

Events are the points below the height rate(Y) of a Poisson process in time and height. A step of length Δt
draws its lowest point, at the height E/Δt for an exponential E. Its *score* is Δt/E, so the event comes if
rate·score > 1. Two steps merge by keeping the higher score with its marks, which couples the levels. A second
event in one step is lost, and that bias is of first order like Euler's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np

from levysde.formula.tree import Node, evaluate, number
from levysde.model import marks
from levysde.support.arrays import Array, Complex
from montecarlo.samplers.alias import Alias
from montecarlo.samplers.resolvents import TimedSampler


class Kind(IntEnum):
    """The standard variates, as c/events.c numbers them. The last is drawn by SciPy alone."""

    NORMAL, EXPONENTIAL, UNIFORM, GAMMA, DISCRETE, OTHER = range(6)


@dataclass(frozen=True, eq=False)
class Variate:
    """A mark as the `transform` of a standard variate. `shape` is that of a gamma one."""

    law: marks.Law
    kind: Kind
    transform: Callable[[Node], Node] = lambda x: x
    shape: float = 1.0

    @cached_property
    def _tree(self) -> Node:
        return self.transform(Node("variable"))

    def mark(self, x: Array) -> Array:
        return evaluate(self._tree, [x])

    @cached_property
    def _atoms(self) -> tuple[Array, Alias]:
        assert self.law.atoms
        return self.law.atoms[0], Alias.of(self.law.atoms[1])

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """The standard variate."""
        if self.kind == Kind.DISCRETE:
            return self._atoms[0][self._atoms[1].sample(size, rng)]
        if self.kind == Kind.OTHER:
            return self.law.below(rng.random(size))
        if self.kind == Kind.GAMMA:
            return rng.standard_gamma(self.shape, size)
        return (rng.standard_normal, rng.standard_exponential, rng.random)[self.kind](size)

    def table(self) -> Array:
        alias = self._atoms[1].table(self._atoms[0]) if self.kind == Kind.DISCRETE else np.empty(0)
        return np.append([self.kind, self.shape], alias)


def _exp(x: Node) -> Node:
    return Node("exp", (x,))


@lru_cache(maxsize=64)
def variate(law: marks.Law) -> Variate:
    match law:
        case _ if law.atoms:
            return Variate(law, Kind.DISCRETE)
        case marks.Normal(mean=mean, std=std):
            return Variate(law, Kind.NORMAL, lambda x: number(mean) + number(std) * x)
        case marks.Lognormal(mu=mu, sigma=sigma):
            return Variate(law, Kind.NORMAL, lambda x: _exp(number(mu) + number(sigma) * x))
        case marks.Uniform(low=low, high=high):
            return Variate(law, Kind.UNIFORM, lambda x: number(low) + number(high - low) * x)
        case marks.Exponential(mean=mean):
            return Variate(law, Kind.EXPONENTIAL, lambda x: number(mean) * x)
        case marks.Pareto(shape=shape, scale=scale):
            return Variate(law, Kind.EXPONENTIAL, lambda x: number(scale) * _exp(x * number(1 / shape)))
        case marks.Weibull(shape=shape, scale=scale):
            return Variate(
                law, Kind.EXPONENTIAL, lambda x: number(scale) * Node("**", (x, number(1 / shape)))
            )
        case marks.Gamma(shape=shape, scale=scale):
            return Variate(law, Kind.GAMMA, lambda x: number(scale) * x, shape)
    return Variate(law, Kind.OTHER)


@dataclass(frozen=True, eq=False)
class EventSampler(TimedSampler):
    """Draws a row of scores, and a row for each of the `variates`. Its driver is time itself."""

    variates: tuple[Variate, ...]

    @property
    def routine(self) -> str:
        return "events.c:at_event"

    @property
    def cost(self) -> float:
        return 1 + sum((1.5, 1, 0.5, 4, 1, 20)[one.kind] for one in self.variates)

    def table(self) -> Array:
        return np.concatenate([[len(self.variates)], *(one.table() for one in self.variates)])

    def at(self, times: Array, rng: np.random.Generator) -> Array:
        scores = times / rng.standard_exponential(len(times)).clip(math.ulp(1))
        return np.array([scores, *(one.draw(len(times), rng) for one in self.variates)])

    def characteristic(self, theta: Array) -> Complex:
        return self.rate / (self.rate + self.driver.exponent(theta))
