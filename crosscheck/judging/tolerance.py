"""The default tolerance, which follows the size of the values that a side has found."""

from dataclasses import dataclass

import numpy as np

from crosscheck.judging.sides import Side
from levysde import Case
from levysde.analysis.reach import reach
from levysde.analysis.scales import payoff_scale, value_tolerance
from levysde.case import tolerance_of
from levysde.model.claim import Claim
from levysde.support.arrays import Array

_CLEAR = 2  # bands between a value and zero: at one, chance would pass 1 - confidence of true zeros
_ROUNDING = 1e-12  # of the payoff's scale: smaller values are lost in the rounding of either side
_ORDINARY = 1e-3  # the probability down to which paths count as ordinary


@dataclass(frozen=True)
class Magnitude:
    """The largest |value| in a side's rows if it can be told from zero, and the most that it can be."""

    largest: float | None
    at_most: float

    @classmethod
    def of(cls, case: Case, side: Side) -> "Magnitude":
        """Rows with an unbounded error say nothing about it, nor do points beyond a barrier."""
        solved = side.bounded & ~np.resize(case.beyond, len(side.values))
        sizes, band = np.abs(side.values[solved]), side.band[solved]
        if not sizes.size:
            return cls(None, np.inf)
        row = np.argmax(sizes)
        clear = sizes[row] > max(_CLEAR * band[row], _ROUNDING * payoff_scale(case.query))
        return cls(float(sizes[row]) if clear else None, float((sizes + band).max()))


def _payments(claim: Claim, y: Array, horizon: float) -> Array:
    """What a path is paid for ending at one of the states, for staying there, or at a barrier there."""
    on_edge = (y.T[:, :, None] == np.array(claim.region)).any((1, 2))
    running = horizon * claim.running(*y) if claim.running else np.empty(0)
    return np.concatenate(
        [claim.value(y, finite=False), running, claim.rebate_at(y[:, on_edge], finite=False)]
    )


def _negligible(case: Case) -> float:
    """Below this size, a mean that cannot be told from zero is taken to be zero.

    Where ordinary paths meet both signs of payment, as in E y = 0, it is 2% of the smaller of the two
    parts that cancel. Payments of one sign have nothing to cancel, so their mean is only small.
    """
    query = case.query
    y = np.hstack([query.starts, reach(query).samples(_ORDINARY)])
    values = np.concatenate([_payments(frozen.claim, y, query.horizon) for frozen in query.snapshots])
    values = values[np.isfinite(values)]
    cancelling = float(min(values.max(), -values.min()))
    return max(value_tolerance(cancelling), _ROUNDING * payoff_scale(case.query))


def tolerance_after(case: Case, side: Side) -> float:
    """The tolerance, now that a side has given values.

    While they cannot be told from zero, it follows the most that they can be. That is too tight for this
    side's errors, so it calls for more accuracy, but never for more than the true values will need.
    """
    if case.tolerance is not None:
        return case.tolerance
    found = Magnitude.of(case, side)
    if found.largest is not None:
        return tolerance_of(case, found.largest)
    return tolerance_of(case, found.at_most if found.at_most > _negligible(case) else None)
