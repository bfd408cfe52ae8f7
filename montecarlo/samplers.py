"""Samplers of X_e(q), the driver at an independent exponential time of rate q."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from levysde import Driver
from levysde.arrays import Array, Complex
from levysde.values import POSITIVE
from montecarlo.roots import ExponentialJumps, Mixture, exponential_jumps
from montecarlo.timed import JumpDiffusion, Timed, exactly_timed, tabulated


@dataclass(frozen=True, eq=False)
class Sampler(ABC):
    """Draws X_e(q) for q = `rate`. `routine` names the kernel's version, which reads `table`."""

    driver: Driver
    rate: float

    @property
    @abstractmethod
    def routine(self) -> str: ...

    @abstractmethod
    def table(self) -> Array: ...

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """A row of increments; from a sampler of extremes, also rows of suprema and of infima.

        The supremum and the infimum each have their exact joint law with the increment. Their
        joint law with each other is not the path's.
        """

    @abstractmethod
    def characteristic(self, theta: Array) -> Complex:
        """E exp(iθX) for the law that is in fact drawn."""

    def sample(self, size: int, rng: np.random.Generator | int | None = None) -> Array:
        """That many independent draws of X_e(q)."""
        return self.draw(size, np.random.default_rng(rng))[0]

    def frequencies(self) -> Array:
        """An octave apart, over all the scales on which a payoff could resolve the law."""
        return 2.0 ** np.arange(-14, 22) / (self.driver.spread(1 / self.rate) or 1.0)

    @property
    def error(self) -> float:
        """The largest distance of `characteristic` from q/(q + Ψ)."""
        theta = self.frequencies()
        return float(
            np.abs(self.characteristic(theta) - self.rate / (self.rate + self.driver.exponent(theta))).max()
        )


@dataclass(frozen=True, eq=False)
class RootMixture(Sampler):
    """One alias draw and one exponential, whatever the jump structure."""

    law: Mixture

    @property
    def routine(self) -> str:
        return "draw_mixture"

    def table(self) -> Array:
        return self.law.alias_table()

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.law.sample(size, rng)[None]

    def characteristic(self, theta: Array) -> Complex:
        return self.law.characteristic(theta)


@dataclass(frozen=True, eq=False)
class WienerHopfPair(Sampler):
    """X_e(q) as supremum plus an independent infimum (equation 2.6 of the paper). Twice the cost of a mixture."""

    supremum: Mixture
    infimum: Mixture

    @property
    def routine(self) -> str:
        return "draw_pair"

    def table(self) -> Array:
        return np.append(self.supremum.alias_table(), self.infimum.alias_table())

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        high, low = self.supremum.sample(size, rng), self.infimum.sample(size, rng)
        return np.array([high + low, high, low])

    def characteristic(self, theta: Array) -> Complex:
        return self.supremum.characteristic(theta) * self.infimum.characteristic(theta)


@dataclass(frozen=True, eq=False)
class AtExponentialTime(Sampler):
    """Draws the time, then the process at that time. Only this kind can share its clock."""

    process: Timed

    @property
    def routine(self) -> str:
        return self.process.routine

    def table(self) -> Array:
        return self.process.table()

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.process.at(rng.standard_exponential(size) / self.rate, rng)[None]

    def characteristic(self, theta: Array) -> Complex:
        return self.rate / (self.rate + self.process.exponent(theta))


@dataclass(frozen=True, eq=False)
class PairsBetweenJumps(AtExponentialTime):
    """A jump diffusion's extremes: a Brownian Wiener-Hopf pair up to each jump. Costs a pair per jump."""

    process: JumpDiffusion

    @property
    def routine(self) -> str:
        return "draw_pairs_between_jumps"

    def _legs(self) -> tuple[float, float, float]:
        """The chance that a leg ends in a jump, and the means of a leg's supremum and infimum."""
        total = self.rate + self.process.intensities.sum()
        drift = self.process.drift
        root = np.hypot(drift, self.process.sigma * np.sqrt(2 * total))
        return 1 - self.rate / total, (drift + root) / (2 * total), (drift - root) / (2 * total)

    def table(self) -> Array:
        return np.append(self._legs(), self.process.table())

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        jumps, up, down = self._legs()
        x, high, low = drawn = np.zeros((3, size))
        going = np.arange(size)
        while len(going):
            rise, fall = rng.standard_exponential((2, len(going))) * [[up], [down]]
            high[going], low[going] = (
                np.maximum(high[going], x[going] + rise),
                np.minimum(low[going], x[going] + fall),
            )
            x[going] += rise + fall
            going = going[rng.random(len(going)) < jumps]
            x[going] += self.process.single_jumps(len(going), rng)
        return drawn


def timed_process(driver: Driver, horizon: float) -> Timed | None:
    """The driver as a process to draw at given times; None if only its resolvent can be drawn well."""
    return exactly_timed(driver) or (
        None if exponential_jumps(driver, horizon) else tabulated(driver, horizon)
    )


@lru_cache(maxsize=128)
def _sampler(driver: Driver, rate: float, horizon: float, extremes: bool) -> Sampler:
    heavy = driver.moment_order < np.inf  # then a mixture has to leave out the largest jumps
    roots: ExponentialJumps | None = None if heavy and not extremes else exponential_jumps(driver, horizon)
    if roots is not None:
        return (
            WienerHopfPair(driver, rate, *roots.factors(rate))
            if extremes
            else RootMixture(driver, rate, roots.resolvent(rate))
        )
    process = exactly_timed(driver) or tabulated(driver, horizon)
    if not extremes:
        return AtExponentialTime(driver, rate, process)
    return PairsBetweenJumps(
        driver, rate, process if isinstance(process, JumpDiffusion) else tabulated(driver, horizon)
    )


def resolvent(driver: Driver, rate: float, *, extremes: bool = False, horizon: float = 1.0) -> Sampler:
    """The fastest sampler of X_e(rate), with each step's supremum and infimum if `extremes`.

    `horizon` is the span of time for which an approximation, if one is needed, is tuned.
    """
    return _sampler(driver, POSITIVE("rate", rate), POSITIVE("horizon", horizon), extremes)
