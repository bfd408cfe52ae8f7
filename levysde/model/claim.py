"""What a path pays, and where it is stopped."""

from dataclasses import dataclass

import numpy as np

from levysde.formula.expression import Function
from levysde.support.arrays import Array, Mask


@dataclass(frozen=True)
class Claim:
    """A path pays `payoff` at its end, unless it has left the `region`; then it pays nothing.

    The region has the two barriers of each state, which are infinite where there is none.
    """

    payoff: Function
    region: tuple[tuple[float, float], ...]

    @property
    def has_barrier(self) -> bool:
        return bool(np.isfinite(self.region).any())

    def inside(self, y: Array) -> Mask:
        """Which of the states y, with axes (state, ...), are in the region or on its edge."""
        return np.all([(low <= x) & (x <= high) for x, (low, high) in zip(y, self.region, strict=True)], 0)

    def clip(self, y: Array) -> Array:
        """The nearest states in the region."""
        return y.T.clip(*np.transpose(self.region)).T

    def value(self, y: Array, *, finite: bool = True) -> Array:
        """What a path that ends at y is paid: f in the region, and 0 beyond it."""
        evaluate = self.payoff.finite if finite else self.payoff
        if not self.has_barrier:
            return evaluate(*y)
        values, inside = np.zeros(y.shape[1:]), self.inside(y)
        values[inside] = evaluate(*y[:, inside])
        return values
