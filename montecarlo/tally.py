"""Sums over paths, and the standard errors that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from levysde.arrays import Array
from montecarlo.level import LANES

# The rows of `Tally.sums`: Σx, Σx², Σx³, Σx⁴, then ΣS² and ΣS³ for the groups' sums S, then max|x|.
STATISTICS = 7


@dataclass(frozen=True, eq=False)
class Tally:
    """Power sums of a level's samples x, with a column for each row of the table."""

    paths: int
    sums: Array

    @classmethod
    def of(cls, samples: Array) -> "Tally":
        """The tally of samples with axes (row, path)."""
        paths = samples.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            groups, squares = np.add.reduceat(samples, np.arange(0, paths, LANES), axis=1), samples * samples
            powers = (samples, squares, squares * samples, squares * squares, groups**2, groups**3)
            return cls(paths, np.array([*(power.sum(1) for power in powers), np.abs(samples).max(1)]))

    def __add__(self, other: "Tally") -> "Tally":
        sums = self.sums + other.sums
        sums[-1] = np.maximum(self.largest, other.largest)
        return Tally(self.paths + other.paths, sums)

    @property
    def mean(self) -> Array:
        return self.sums[0] / self.paths

    @property
    def largest(self) -> Array:
        return self.sums[-1]

    def shape(self, unit: int = 1) -> tuple[Array, Array]:
        """The variance and the third central moment, for each path, of sums of 1 or `LANES` paths."""
        second, third = self.sums[[1, 2] if unit == 1 else [4, 5]] / self.paths
        shift = unit * self.mean
        variance = np.maximum(second - shift * self.mean, 0)
        return variance, third - 3 * shift * second + 2 * shift**2 * self.mean

    @property
    def kurtosis(self) -> Array:
        m, second, third, fourth = self.sums[:4] / self.paths
        return _ratio(fourth - 4 * m * third + 6 * m**2 * second - 3 * m**4, self.shape()[0] ** 2)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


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
    def of(cls, tally: Tally, grouped: bool, payoff_range: float, z: float) -> "Noise":
        variance, skew = np.zeros((2, len(tally.mean)))
        for unit in (1, LANES) if grouped else (1,):  # sharing the thinning can only add to the variance
            second, third = tally.shape(unit)
            samples = tally.paths // unit
            variance = np.maximum(variance, second * samples / max(samples - 1, 1))
            most = unit * (tally.largest + np.abs(tally.mean))
            skew = np.maximum(skew, np.minimum(_ratio(np.abs(third), second), most))
        return cls(variance, skew, np.maximum(tally.largest, payoff_range), unit, z)

    def stderr(self, paths: float) -> Array:
        student = -stdtrit(max(paths / self.unit - 1, 1), ndtr(-self.z)) / self.z
        lean = self.z * self.skew / (2 * paths)
        return lean + np.sqrt(
            student**2 * self.variance / paths + lean**2 + (self.z * self.unseen / paths) ** 2
        )
