"""Samplers of X_e(q), the driver at an independent exponential time of rate q."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from levysde import Driver
from levysde.support.arrays import Array, Complex
from levysde.support.validation import POSITIVE
from montecarlo.samplers.processes import JumpDiffusion, Process, exactly_timed
from montecarlo.samplers.roots import Mixture, exponential_jumps
from montecarlo.samplers.tabulation import tabulated


@dataclass(frozen=True, eq=False)
class Sampler(ABC):
    """Draws X_e(q) for q = `rate`. `routine` names the kernel's version, which reads `table`."""

    driver: Driver
    rate: float
    needs_time: ClassVar[bool] = False  # whether the kernel's version is given the time of each step

    @property
    @abstractmethod
    def routine(self) -> str: ...

    @property
    def cost(self) -> float:
        """The work of a draw, relative to one from a mixture. A jump leaves the vectors, and costs 8."""
        return 1.0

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
        """An octave apart, over all the scales on which a payoff could resolve the law: from 16,000
        steps' moves, which no horizon holds, to a four-millionth of one."""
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
        return "mixture.c:draw_mixture"

    def table(self) -> Array:
        return self.law.table()

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.law.sample(size, rng)[None]

    def characteristic(self, theta: Array) -> Complex:
        return self.law.characteristic(theta)


@dataclass(frozen=True, eq=False)
class WienerHopfPair(Sampler):
    """X_e(q) as supremum plus an independent infimum (equation 9 of the paper)."""

    supremum: Mixture
    infimum: Mixture

    @property
    def routine(self) -> str:
        return "mixture.c:draw_pair"

    @property
    def cost(self) -> float:
        return 2.0

    def table(self) -> Array:
        return np.append(self.supremum.table(), self.infimum.table())

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        high, low = self.supremum.sample(size, rng), self.infimum.sample(size, rng)
        return np.array([high + low, high, low])

    def characteristic(self, theta: Array) -> Complex:
        return self.supremum.characteristic(theta) * self.infimum.characteristic(theta)


@dataclass(frozen=True, eq=False)
class TimedSampler(Sampler):
    """Draws the time, then what happens in that time. Only this kind can share its clock."""

    needs_time = True

    @abstractmethod
    def at(self, times: Array, rng: np.random.Generator) -> Array:
        """What `draw` returns, over the given times."""

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.at(rng.standard_exponential(size) / self.rate, rng)


@dataclass(frozen=True, eq=False)
class AtExponentialTime(TimedSampler):
    """A process that can be drawn at any time."""

    process: Process

    @property
    def routine(self) -> str:
        return self.process.routine

    @property
    def cost(self) -> float:
        return self.process.cost(1 / self.rate)

    def table(self) -> Array:
        return self.process.table()

    def at(self, times: Array, rng: np.random.Generator) -> Array:
        return self.process.at(times, rng)[None]

    def characteristic(self, theta: Array) -> Complex:
        return self.rate / (self.rate + self.process.exponent(theta))


@dataclass(frozen=True, eq=False)
class JumpToJump(AtExponentialTime):
    """A jump diffusion from jump to jump, with no clock: each leg is a Brownian Wiener-Hopf pair.

    It costs a leg for each jump, so it suits few jumps in a step, or a need for the `extremes`.
    """

    process: JumpDiffusion
    extremes: bool
    needs_time = False

    @property
    def routine(self) -> str:
        return "jump_diffusion.c:draw_leg_pairs" if self.extremes else "jump_diffusion.c:draw_legs"

    @property
    def cost(self) -> float:
        return 1 + self.extremes + 8 * self.process.intensity / self.rate

    def _legs(self) -> tuple[float, float, float]:
        """The chance that a leg ends in a jump, and the means of a leg's supremum and infimum.

        A leg lasts an exponential time of rate r = q + intensity. Its extremes are exponential, with the
        means (b ± √(b² + 2σ²r)) / 2r: the reciprocal roots of bs + σ²s²/2 = r.
        """
        total, drift = self.rate + self.process.intensity, self.process.drift
        root = math.hypot(drift, self.process.sigma * math.sqrt(2 * total))
        return self.process.intensity / total, (drift + root) / (2 * total), (drift - root) / (2 * total)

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
        return drawn if self.extremes else drawn[:1]


@dataclass(frozen=True, eq=False)
class Bridges(AtExponentialTime):
    """A jump diffusion with its extremes over a given time, from a Brownian bridge between any two jumps.

    A bridge of variance v that ends at x has the supremum (x + √(x² + 2vE))/2, for an exponential E.
    """

    process: JumpDiffusion

    @property
    def routine(self) -> str:
        return "jump_diffusion.c:at_jump_diffusion_bridges"

    @property
    def cost(self) -> float:
        return 4 + 16 * self.process.intensity / self.rate

    def at(self, times: Array, rng: np.random.Generator) -> Array:
        process, left, going = self.process, times.copy(), np.arange(len(times))
        x, high, low = drawn = np.zeros((3, len(times)))
        while len(going):
            waits = rng.exponential(1 / process.intensity if process.intensity else math.inf, len(going))
            legs = np.minimum(waits, left[going])
            variances = process.sigma**2 * legs
            moves = process.drift * legs + np.sqrt(variances) * rng.standard_normal(len(going))
            up, down = np.sqrt(moves**2 + 2 * variances * rng.standard_exponential((2, len(going))))
            high[going] = np.maximum(high[going], x[going] + (moves + up) / 2)
            low[going] = np.minimum(low[going], x[going] + (moves - down) / 2)
            x[going] += moves
            left[going] -= legs
            going = going[left[going] > 0]
            x[going] += process.single_jumps(len(going), rng)
        return drawn


def has_timed_sampler(driver: Driver, horizon: float, *, extremes: bool) -> bool:
    """Whether the driver can be drawn at a given time as well as at an exponential one."""
    return isinstance(timed_process(driver, horizon), JumpDiffusion if extremes else Process)


def timed_sampler(driver: Driver, rate: float, horizon: float, *, extremes: bool) -> AtExponentialTime:
    """A sampler that can be given the time of each step. A table stands in if there is no better one."""
    process = exactly_timed(driver) or tabulated(driver, horizon)
    if not extremes:
        return AtExponentialTime(driver, rate, process)
    return Bridges(
        driver, rate, process if isinstance(process, JumpDiffusion) else tabulated(driver, horizon)
    )


def timed_process(driver: Driver, horizon: float) -> Process | None:
    """The driver as a process to draw at given times; None if only its resolvent can be drawn well."""
    return exactly_timed(driver) or (
        None if exponential_jumps(driver, horizon) else tabulated(driver, horizon)
    )


@lru_cache(maxsize=128)
def _sampler(driver: Driver, rate: float, horizon: float, extremes: bool) -> Sampler:
    heavy = driver.moment_order < math.inf  # then a mixture has to leave out the largest jumps
    roots = exponential_jumps(driver, horizon) if driver.sides and (extremes or not heavy) else None
    if roots is not None:
        return (
            WienerHopfPair(driver, rate, *roots.factors(rate))
            if extremes
            else RootMixture(driver, rate, roots.resolvent(rate))
        )
    process = exactly_timed(driver) or tabulated(driver, horizon)
    if extremes:
        return JumpToJump(
            driver, rate, process if isinstance(process, JumpDiffusion) else tabulated(driver, horizon), True
        )
    if isinstance(process, JumpDiffusion) and process.intensity <= 2 * rate:  # a leg for each of few jumps
        return JumpToJump(driver, rate, process, False)
    return AtExponentialTime(driver, rate, process)


def resolvent(driver: Driver, rate: float, *, extremes: bool = False, horizon: float = 1.0) -> Sampler:
    """The fastest sampler of X_e(rate), with each step's supremum and infimum if `extremes`.

    `horizon` is the span of time for which an approximation, if one is needed, is tuned.
    """
    return _sampler(driver, POSITIVE("rate", rate), POSITIVE("horizon", horizon), extremes)
