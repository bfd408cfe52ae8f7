"""Sums over paths, and the standard errors that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from levysde.support.arrays import Array

STATISTICS = 5  # the rows of `Tally.sums`: Σx, Σx², Σx³, Σx⁴ and max|x|


@dataclass(frozen=True, eq=False)
class Tally:
    """Power sums of a level's independent samples x, with a column for each row of the table."""

    paths: int
    sums: Array

    @classmethod
    def of(cls, samples: Array) -> "Tally":
        """The tally of samples with axes (row, path)."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = samples * samples
            sums = [power.sum(1) for power in (samples, squares, squares * samples, squares * squares)]
        return cls(samples.shape[1], np.array([*sums, np.abs(samples).max(1)]))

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

    @property
    def variance(self) -> Array:
        return np.maximum(self.sums[1] / self.paths - self.mean**2, 0)

    @property
    def skew(self) -> Array:
        """The size of the third central moment over the variance: that of a typical rare value."""
        m, second, third = self.sums[:3] / self.paths
        ratio = _ratio(np.abs(third - 3 * m * second + 2 * m**3), self.variance)
        return np.minimum(ratio, self.largest + np.abs(m))

    @property
    def kurtosis(self) -> Array:
        m, second, third, fourth = self.sums[:4] / self.paths
        return _ratio(fourth - 4 * m * third + 6 * m**2 * second - 3 * m**4, self.variance**2)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


@dataclass(frozen=True, eq=False)
class SamplingError:
    """What a level's standard error is made of, for any number of paths.

    A sample variance alone is too small exactly when it matters: when rare, large values happen to
    be missing. Two terms that fall like 1/paths guard against that. `skew` is the size of a typical
    rare value, as in the score interval of a Poisson count; `unseen` is the size of a value that
    is too rare to have been drawn at all.
    """

    variance: Array
    skew: Array
    unseen: Array
    z: float

    @classmethod
    def of(cls, tally: Tally, unseen: float, z: float) -> "SamplingError":
        variance = tally.variance * tally.paths / (tally.paths - 1)
        return cls(variance, tally.skew, np.maximum(tally.largest, unseen), z)

    def stderr(self, paths: float) -> Array:
        """a + √(t²V/N + a² + (z·unseen/N)²) for N paths, with a = z·skew/2N and Student's factor t."""
        student = -stdtrit(paths - 1, ndtr(-self.z)) / self.z
        lean = self.z * self.skew / (2 * paths)
        return lean + np.sqrt(
            student**2 * self.variance / paths + lean**2 + (self.z * self.unseen / paths) ** 2
        )
