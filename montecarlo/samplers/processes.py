"""Drivers that can be drawn at any given time, and so can share a clock."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import log1p

from levysde import Driver
from levysde.drivers.recipes import NormalJumps, StableJumps, Subordination
from levysde.support.arrays import Array, Complex
from montecarlo.samplers.alias import Alias


class Shape(IntEnum):
    """The law of a jump before it is scaled and shifted: standard, or uniform on (-1, 1)."""

    NORMAL, EXPONENTIAL, UNIFORM = range(3)


@dataclass(frozen=True, eq=False)
class Process(ABC):
    """drift·t + sigma·W_t + jumps. `routine` names the kernel's version, which reads `table`."""

    drift: float
    sigma: float

    @property
    @abstractmethod
    def routine(self) -> str: ...

    @abstractmethod
    def _parameters(self) -> list[float]: ...

    @abstractmethod
    def jumps(self, times: Array, rng: np.random.Generator) -> Array:
        """The jump part at each of the times."""

    @abstractmethod
    def _jump_cumulant(self, s: Complex) -> Complex: ...

    def cost(self, time: float) -> float:
        """The work of a draw at about that time, relative to one from a mixture."""
        return 5.0

    def table(self) -> Array:
        return np.array([self.drift, self.sigma, *self._parameters()])

    def at(self, times: Array, rng: np.random.Generator) -> Array:
        """One draw of X_t for each of the times."""
        noise = self.sigma * np.sqrt(times) * rng.standard_normal(times.shape) if self.sigma else 0.0
        return self.drift * times + noise + self.jumps(times, rng)

    def exponent(self, theta: Array) -> Complex:
        s = np.asarray(1j * theta, dtype=complex)
        return -(self.drift * s + (self.sigma * s) ** 2 / 2 + self._jump_cumulant(s))


@dataclass(frozen=True, eq=False)
class JumpDiffusion(Process):
    """Finitely many kinds of jump: location + scale·Z, with Z of the given shape."""

    intensities: Array
    locations: Array
    scales: Array
    shape: Shape

    @property
    def routine(self) -> str:
        return "jump_diffusion.c:at_jump_diffusion"

    @property
    def intensity(self) -> float:
        return float(self.intensities.sum())

    @cached_property
    def _alias(self) -> Alias:
        return Alias.of(self.intensities if self.intensity else np.ones(1))

    def cost(self, time: float) -> float:
        return (2 if self.sigma else 0.5) + 8 * min(self.intensity * time, 4 * len(self.scales))

    def _parameters(self) -> list[float]:
        return [self.intensity, len(self.scales), self.shape]

    def table(self) -> Array:
        kinds = np.column_stack([self.intensities, self.locations, self.scales])
        return np.concatenate(
            [super().table(), self._alias.table(np.arange(len(kinds) + 1.0)), kinds.ravel()]
        )

    def single_jumps(self, count: int, rng: np.random.Generator) -> Array:
        kind = self._alias.sample(count, rng)
        draw = (rng.standard_normal, rng.standard_exponential, lambda size: rng.uniform(-1, 1, size))[
            self.shape
        ]
        return self.locations[kind] + self.scales[kind] * draw(count)

    def jumps(self, times: Array, rng: np.random.Generator) -> Array:
        if len(self.scales) > 8 or self.shape == Shape.UNIFORM:
            counts = rng.poisson(self.intensity * times.ravel())
            owner = np.repeat(np.arange(times.size), counts)
            sums = np.bincount(owner, self.single_jumps(len(owner), rng), times.size)
            return sums.astype(float).reshape(times.shape)
        total = np.zeros_like(times)
        for intensity, location, scale in zip(self.intensities, self.locations, self.scales, strict=True):
            count = rng.poisson(intensity * times)
            shape = (
                rng.standard_gamma(count)
                if self.shape == Shape.EXPONENTIAL
                else np.sqrt(count) * rng.standard_normal(count.shape)
            )
            total += count * location + scale * shape
        return total

    def _jump_cumulant(self, s: Complex) -> Complex:
        shift, size = np.multiply.outer(s, self.locations), np.multiply.outer(s, self.scales)
        if self.shape == Shape.NORMAL:
            return np.expm1(shift + size**2 / 2) @ self.intensities
        if self.shape == Shape.EXPONENTIAL:
            return ((np.expm1(shift) + size) / (1 - size)) @ self.intensities
        angle = size.imag
        excess = np.where(np.abs(angle) < 1e-2, angle**4 / 120 - angle**2 / 6, np.sinc(angle / math.pi) - 1)
        return (np.expm1(shift) * (1 + excess) + excess) @ self.intensities


@dataclass(frozen=True, eq=False)
class Subordinated(Process):
    """Brownian motion run on a gamma or an inverse Gaussian clock G: θG + scale·√G·Z for a normal Z."""

    recipe: Subordination

    @property
    def routine(self) -> str:
        return f"subordinated.c:at_{self.recipe.law}_time"

    def _parameters(self) -> list[float]:
        return [self.recipe.variance, self.recipe.theta, self.recipe.scale]

    def jumps(self, times: Array, rng: np.random.Generator) -> Array:
        variance = self.recipe.variance
        if self.recipe.law == "gamma":
            clock = variance * rng.standard_gamma(times / variance)
        else:  # Michael, Schucany and Haas, written from the larger root so that short times do not cancel
            half = variance * rng.standard_normal(times.shape) ** 2 / 2
            larger = times + half + np.sqrt(half * (2 * times + half))
            clock = np.where(rng.random(times.shape) * (larger + times) <= larger, times**2 / larger, larger)
        return self.recipe.theta * clock + self.recipe.scale * np.sqrt(clock) * rng.standard_normal(
            times.shape
        )

    def _jump_cumulant(self, s: Complex) -> Complex:
        inner, variance = s * (self.recipe.theta + self.recipe.scale**2 * s / 2), self.recipe.variance
        if self.recipe.law == "gamma":
            return -log1p(-variance * inner) / variance
        return 2 * inner / (1 + np.sqrt(1 - 2 * variance * inner))


@dataclass(frozen=True, eq=False)
class StableLaw(Process):
    """A stable process, by the method of Chambers, Mallows and Stuck.

    For α ≠ 1, a uniform angle V, an exponential W and B = atan(β tan(πα/2)), the jumps up to t add up to
    size·sin(αV + B)·(t/cos V)^(1/α)·(cos((1 - α)V - B)/W)^((1 - α)/α).
    """

    recipe: StableJumps

    @property
    def routine(self) -> str:
        return "stable.c:at_cauchy" if self.recipe.alpha == 1 else "stable.c:at_stable"

    def _parameters(self) -> list[float]:
        alpha, beta, scale = self.recipe.alpha, self.recipe.beta, self.recipe.scale
        if alpha == 1:
            return [beta, scale]
        skew = beta * math.tan(math.pi * alpha / 2)
        return [alpha, math.atan(skew), scale * (1 + skew**2) ** (0.5 / alpha)]

    def jumps(self, times: Array, rng: np.random.Generator) -> Array:
        angle, wait = math.pi * (rng.random(times.shape) - 0.5), rng.standard_exponential(times.shape)
        if self.recipe.alpha == 1:
            beta = self.recipe.beta
            lever, spread = math.pi / 2 + beta * angle, self.recipe.scale * np.maximum(times, 1e-290)
            skew = beta * np.log(math.pi / 2 * wait * np.cos(angle) / (lever * spread))
            return 2 / math.pi * spread * (lever * np.tan(angle) - skew)
        alpha, phase, size = self._parameters()
        tilt = np.abs(np.cos((1 - alpha) * angle - phase)) / wait
        return size * np.sin(alpha * angle + phase) * (times * tilt / np.cos(angle)) ** (1 / alpha) / tilt

    def _jump_cumulant(self, s: Complex) -> Complex:
        alpha, size = self.recipe.alpha, np.abs(s)
        skew = (
            -2 / math.pi * np.log(np.maximum(size, 1e-300)) if alpha == 1 else math.tan(math.pi * alpha / 2)
        )
        return -((self.recipe.scale * size) ** alpha) * (1 - 1j * self.recipe.beta * np.sign(s.imag) * skew)


@lru_cache(maxsize=32)
def exactly_timed(driver: Driver) -> Process | None:
    """The driver as a process that is drawn at given times without error, if there is a way."""
    match driver.recipe():
        case NormalJumps(intensity, mean, std):
            drift = driver.path_drift if driver.sigma == 0 else driver.b - intensity * mean
            return JumpDiffusion(
                drift, driver.sigma, np.array([intensity]), np.array([mean]), np.array([std]), Shape.NORMAL
            )
        case Subordination() as recipe:
            return Subordinated(driver.b - recipe.theta, driver.sigma, recipe)
        case StableJumps() as recipe:
            return StableLaw(driver.b, driver.sigma, recipe)
    sides = driver.exponentials()
    if sides is None or not all(side.exact for side in sides):
        return None
    intensities = np.append(sides[0].intensities, sides[1].intensities)
    scales = np.append(1 / sides[0].rates, -1 / sides[1].rates)
    drift = driver.path_drift if driver.sigma == 0 else driver.b - float(intensities @ scales)
    return JumpDiffusion(drift, driver.sigma, intensities, np.zeros_like(scales), scales, Shape.EXPONENTIAL)
