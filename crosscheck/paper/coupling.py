"""Driver paths on which the exact solution is known, to run the library's schemes against."""

import math
from dataclasses import dataclass

import numpy as np

from levysde import SDE, Merton
from levysde.support.arrays import Array
from montecarlo.paths import Paths, sample_paths
from montecarlo.paths.grids import SchemeName
from montecarlo.paths.noise import summed

JUMP_DIFFUSION = Merton(mean=0.1, sigma=0.25, intensity=8, jump_mean=-0.03, jump_std=0.08)
DESCRIPTION = (
    "dY = Y dX from 1 up to T = 1, where X has the mean 0.1, σ = 0.25, and jumps N(−0.03, 0.08²) at the "
    "rate 8. Y is then the stochastic exponential exp(X − σ²t/2) Π (1 + ΔX) exp(−ΔX), exactly."
)


class JumpPath:
    """A `noise` that keeps its jumps, and so knows the stochastic exponential. The jumps must exceed -1."""

    def __init__(self, driver: Merton, rng: np.random.Generator) -> None:
        self.driver, self.rng = driver, rng

    def __call__(self, times: Array, _: np.random.Generator) -> Array:
        driver, rng, ends = self.driver, self.rng, times[-1]
        self.span = 2.0 ** math.ceil(math.log2(ends.max() + 1))
        self.owners = np.repeat(np.arange(len(ends)), rng.poisson(driver.intensity * ends))
        self.instants = ends[self.owners] * rng.random(len(self.owners))
        self.sizes = rng.normal(driver.jump_mean, driver.jump_std, len(self.owners))
        durations = np.diff(times, axis=0)
        wiener = summed(np.sqrt(durations) * rng.standard_normal(durations.shape))
        drift = driver.b - driver.intensity * driver.jump_mean
        return drift * times + driver.sigma * wiener + self._totals(times, self.sizes)

    def _totals(self, times: Array, marks: Array) -> Array:
        """The sum of the jumps' marks up to each time. Paths are laid end to end and searched as one."""
        nodes, paths = times.shape
        line = (times + self.span * np.arange(paths)).T.ravel()
        first = np.searchsorted(line, self.instants + self.span * self.owners) - nodes * self.owners
        added = np.bincount(first * paths + self.owners, marks, (nodes + 1) * paths)
        return added.reshape(-1, paths)[:-1].cumsum(0)

    def exponential(self, times: Array, x: Array) -> Array:
        """The exact Y at rising times, from X at those times. Both have axes (node, path)."""
        times = np.broadcast_to(times, x.shape)
        corrections = self._totals(times, np.log1p(self.sizes) - self.sizes)
        return np.exp(x - self.driver.sigma**2 / 2 * times + corrections)


@dataclass(frozen=True, eq=False)
class Coupled:
    """A scheme for dY = Y dX on [0, 1], and the `exact` Y at the times asked for, on the same paths of X."""

    paths: Paths
    exact: Array
    noise: JumpPath

    @classmethod
    def draw(
        cls,
        steps: int,
        count: int,
        rng: np.random.Generator,
        *,
        at: Array | None = None,
        scheme: SchemeName = "euler-poisson",
        driver: Merton = JUMP_DIFFUSION,
    ) -> "Coupled":
        at = np.ones(1) if at is None else at
        noise, sde = JumpPath(driver, rng), SDE(driver, "y", 1.0)
        paths = sample_paths(sde, 1.0, steps=steps, paths=count, scheme=scheme, at=at, noise=noise, seed=rng)
        return cls(paths, noise.exponential(at[:, None], paths.driver_at[0]), noise)


def bridge_maxima(start: Array, end: Array, variances: Array, rng: np.random.Generator) -> Array:
    """The maximum of a Brownian motion between two known values, whatever its drift.

    Over a variance v from a to b, P(M > m) = exp(-2(m - a)(m - b)/v). Setting that to exp(-E) for a standard
    exponential E gives M = (a + b + √((b - a)² + 2vE))/2.
    """
    excess = 2 * variances * rng.standard_exponential(start.shape)
    return (start + end + np.sqrt((end - start) ** 2 + excess)) / 2
