"""Sums over paths, and the standard errors that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from levysde.arrays import Array
from montecarlo.scheme import LANES

# The rows of `Tally.sums`: Σx, Σx², Σx³, Σx⁴, Σ(sum of x over a group)², max|x|.
STATISTICS = 6


@dataclass(frozen=True, eq=False)
class Tally:
    """Power sums of a level's samples x, with a column for each row of the table."""

    paths: int
    sums: Array

    @classmethod
    def of(cls, samples: Array) -> "Tally":
        """The tally of samples with axes (row, path)."""
        paths = samples.shape[1]
        groups = np.add.reduceat(samples, np.arange(0, paths, LANES), axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = samples * samples
            powers = [part.sum(1) for part in (samples, squares, squares * samples, squares**2, groups**2)]
        return cls(paths, np.array([*powers, np.abs(samples).max(1)]))

    def __add__(self, other: "Tally") -> "Tally":
        sums = self.sums + other.sums
        sums[-1] = np.maximum(self.sums[-1], other.sums[-1])
        return Tally(self.paths + other.paths, sums)

    @property
    def mean(self) -> Array:
        return self.sums[0] / self.paths

    def central_moment(self, order: int) -> Array:
        m, second, third, fourth = self.sums[:4] / self.paths
        if order == 2:
            return np.maximum(second - m**2, 0)
        if order == 3:
            return third - 3 * m * second + 2 * m**3
        return fourth - 4 * m * third + 6 * m**2 * second - 3 * m**4

    @property
    def kurtosis(self) -> Array:
        variance = self.central_moment(2)
        return np.divide(
            self.central_moment(4), variance**2, out=np.zeros_like(variance), where=variance**2 > 0
        )


@dataclass(frozen=True, eq=False)
class Noise:
    """What a level's standard error is made of, for any number of paths.

    A sample variance alone is too small exactly when it matters: when rare, large values happen to
    be missing. Two terms that fall like 1/paths guard against that. `skew` is the size of a typical
    rare value, as in the score interval of a Poisson count; `unseen` is the size of a value that
    is too rare to have been drawn at all.
    """

    variance: Array
    skew: Array
    unseen: Array
    unit: int  # paths to an independent sample
    z: float

    @classmethod
    def of(cls, tally: Tally, independent_paths: bool, payoff_range: float, z: float) -> "Noise":
        unit = 1 if independent_paths else LANES
        spread = tally.central_moment(2)
        variance = (
            spread
            if independent_paths
            else np.maximum(tally.sums[4] / tally.paths - LANES * tally.mean**2, 0)
        )
        skew = np.divide(np.abs(tally.central_moment(3)), spread, out=np.zeros_like(spread), where=spread > 0)
        largest = tally.sums[-1] + np.abs(tally.mean)
        samples = tally.paths // unit
        return cls(
            variance * samples / max(samples - 1, 1),
            np.minimum(skew, largest),
            np.maximum(tally.sums[-1], payoff_range),
            unit,
            z,
        )

    def stderr(self, paths: float) -> Array:
        student = -stdtrit(max(paths / self.unit - 1, 1), ndtr(-self.z)) / self.z
        lean = self.z * self.skew / (2 * paths)
        return lean + np.sqrt(
            student**2 * self.variance / paths + lean**2 + (self.z * self.unseen / paths) ** 2
        )
