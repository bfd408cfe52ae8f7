"""From the levels' means to one value, with its standard error and a bound on its bias.

Level 0 estimates P_0 and level l the difference D_l = P_l - P_{l-1}, where P_l is the chain at twice
the rate of P_{l-1}. With Δ = 2D_L - D_{L-1}, the value P_L + D_L + Δ/3 is free of the first two
powers of the step. If what is left has order α, it is Δ·(1/(2^α - 1) - 1/3).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from levysde.support.arrays import Array


class Safety(NamedTuple):
    """The factors on |Δ| and on |D_L| that bound the bias. The second is for when Δ happens to vanish."""

    change: float
    last: float
    order: float = 0.5  # a row that is seen to converge more slowly than this gets a bound of its own
    unbounded: str | None = None  # why no factor would do


ORDER_ONE = Safety(2 / 3, 0.02)  # covers every order from 1 up
KINK_WITH_DIFFUSION = Safety(1.0, 0.1)  # a rough payoff or a barrier, under a diffusion
ORDER_HALF = Safety(2.1, 0.1)  # covers every order from 1/2 up
MIXED_ORDERS = Safety(2.1, 1.0)  # a coefficient with a jump, whose orders 1/2 and 1 can cancel
_SLOW = 0.2  # Δ/D_L at order 0.85: a row that is seen to be slower counts as rough
_MARGIN = 0.9  # on an order that is known, for the terms that follow the leading one


def for_order(order: float) -> Safety:
    """The factors that cover every order from that one up, for an order below ½."""
    return Safety(1 / (2 ** (_MARGIN * order) - 1) - 1 / 3, MIXED_ORDERS.last, _MARGIN * order)


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """The weights on the levels, and the bound on the bias."""

    levels: int
    safety: Safety
    z: float

    @property
    def change(self) -> Array:
        """The weights of Δ."""
        return np.append(np.zeros(self.levels - 2), [-1.0, 2.0]) if self.levels > 1 else np.zeros(1)

    @property
    def weights(self) -> Array:
        weights = 1 + self.change / 3
        weights[-1] += self.levels > 1
        return weights

    @property
    def envelope_weights(self) -> Array:
        """Each level's larger weight in value ± safety.change·Δ, the two ends that enclose the truth."""
        return self.weights + self.safety.change * np.abs(self.change)

    def stderr(self, stderrs: Array) -> Array:
        return np.sqrt(self.weights**2 @ stderrs**2)

    def change_stderr(self, stderrs: Array) -> Array:
        return np.sqrt(self.change**2 @ stderrs**2)

    def half_width(self, stderrs: Array) -> Array:
        """z standard errors of the noisier end. It exceeds the value's own, since Δ is itself estimated."""
        ends = [
            (self.weights + sign * self.safety.change * self.change) ** 2 @ stderrs**2 for sign in (-1, 1)
        ]
        return self.z * np.sqrt(np.maximum(*ends))

    def bias(self, means: Array, stderrs: Array, *, certain: bool = False) -> Array:
        """The measured bound on the bias; if `certain`, only the part that stands out from the noise.

        It is c₁|Δ| + c₂|D_L|, with the factors of `safety` unless a row is seen to converge more slowly.
        """
        if self.levels == 1:
            return np.zeros(means.shape[1])
        change, last, before = self.change @ means, np.abs(means[-1]), np.abs(means[-2])
        if self.levels > 3:  # one difference may pass through zero by chance
            before = np.maximum(before, np.abs(means[-3]) / 2)
        sure_change = np.maximum(np.abs(change) - self.z * self.change_stderr(stderrs), 0)
        sure_last = np.maximum(last - self.z * stderrs[-1], 0)
        slow = (change * means[-1] > 0) & (sure_change > _SLOW * last)
        unsettled = sure_last > 2**-self.safety.order * (before + self.z * stderrs[-2])
        # Such a row's differences are summed as a geometric series, at the slowest ratio that noise allows.
        most = last + self.z * stderrs[-1]
        fall = before - self.z * stderrs[-2] - most
        series = np.divide(most, fall, out=np.full_like(most, math.inf), where=fall > 0)
        change, last = (sure_change, sure_last) if certain else (np.abs(change), last)
        factor = np.where(slow, max(ORDER_HALF.change, self.safety.change), self.safety.change)
        pooled = (factor * sure_change).max()  # Δ crosses zero in some rows, where the error does not
        return np.maximum(factor * change, pooled) + np.where(unsettled, series, self.safety.last) * last
