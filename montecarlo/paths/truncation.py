"""The usual way to draw any driver at given times: leave out its small jumps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from levysde import CaseError, Driver
from levysde.drivers.measure import JumpSide
from levysde.errors import quote
from levysde.support.arrays import Array
from levysde.support.validation import POSITIVE, as_list
from montecarlo.paths.noise import Increments, Noise, independent
from montecarlo.samplers.processes import exactly_timed

_KNOTS = 4096  # of the inverse tail, which is nearly straight in these coordinates
_CHUNK = 1 << 20  # jumps held at once
_MOST_JUMPS = 10**10  # in one call: several minutes


@dataclass(frozen=True, eq=False)
class _LargeJumps:
    """Jumps of one sign, by inversion: log size is interpolated in `depths`, -log of the share above it."""

    sign: int
    intensity: float
    depths: Array
    log_sizes: Array

    @classmethod
    def above(cls, side: JumpSide, cutoff: float) -> "_LargeJumps":
        sizes = np.union1d(np.geomspace(cutoff, side.edges[-1], _KNOTS), side.edges[side.edges > cutoff])
        tails = side.moment(0, sizes, math.inf)
        kept = tails > 0
        return cls(side.sign, float(tails[0]), np.log(tails[0] / tails[kept]), np.log(sizes[kept]))

    def sums(self, durations: Array, rng: np.random.Generator) -> Array:
        expected = self.intensity * durations.sum()
        if expected > _MOST_JUMPS:
            raise CaseError(
                f"cutoff leaves {self.intensity:.2g} jumps in unit time, and {expected:.2g} on these paths; "
                f"the limit is {_MOST_JUMPS:.0e}. Raise it, and give gaussian=True to keep the variance."
            )
        ends = rng.poisson(self.intensity * durations.ravel()).cumsum()
        totals = np.zeros(len(ends))
        for first in range(0, ends[-1], _CHUNK):
            depths = rng.standard_exponential(min(_CHUNK, ends[-1] - first))
            sizes = np.exp(np.interp(depths, self.depths, self.log_sizes))
            owners = np.searchsorted(ends, first + np.arange(len(sizes)), "right")
            totals += np.bincount(owners, sizes, len(ends))
        return self.sign * totals.reshape(durations.shape)


def _increments(driver: Driver, cutoff: float, gaussian: bool) -> Increments:
    large = [_LargeJumps.above(side, cutoff) for side in driver.sides if cutoff < side.edges[-1]]
    small = sum(float(side.moment(2, 0, cutoff)) for side in driver.sides)
    drift, variance = driver.truncated_drift(cutoff), driver.sigma**2 + gaussian * small
    if (process := exactly_timed(driver)) and driver.atom:  # its jumps have one size, and are all kept
        return process.at

    def draw(durations: Array, rng: np.random.Generator) -> Array:
        diffusion = np.sqrt(variance * durations) * rng.standard_normal(durations.shape) if variance else 0.0
        return drift * durations + diffusion + sum(jumps.sums(durations, rng) for jumps in large)

    return draw


def truncated(drivers: Driver | Sequence[Driver], cutoff: float, *, gaussian: bool = False) -> Noise:
    """A `noise` for `sample_paths` that keeps only the jumps larger than `cutoff`, and the mean.

    The variance ∫ z² ν(dz) over |z| < cutoff is lost or, if `gaussian`, given to the Brownian part.
    Every jump that is kept is drawn, so the cost grows without bound as the cutoff falls.
    """
    parts = as_list(drivers)
    known = [part for part in parts if isinstance(part, Driver)]
    if not parts or len(known) < len(parts):
        raise CaseError(
            f"drivers must be a driver or a list of them, such as sde.drivers, not {quote(drivers)}."
        )
    return independent([_increments(part, POSITIVE("cutoff", cutoff), gaussian) for part in known])
