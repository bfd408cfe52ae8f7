"""Walker's alias method: a draw from any finite law for one look-up and one comparison."""

from dataclasses import dataclass

import numpy as np

from levysde.support.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Alias:
    """2^k equally likely slots. Each gives the first of its two `outcomes` with the chance in `shares`."""

    shares: Array
    outcomes: Indices

    @classmethod
    def of(cls, weights: Array) -> "Alias":
        """Vose's construction: each slot that is too light is filled up from one that is too heavy."""
        size = 1 << (len(weights) - 1).bit_length()
        share = np.pad(weights * (size / weights.sum()), (0, size - len(weights))).tolist()
        other = [int(np.argmax(weights))] * size
        small, large = ([k for k in range(size) if (share[k] < 1) == below] for below in (True, False))
        while small and large:
            poor, rich = small.pop(), large.pop()
            other[poor] = rich
            share[rich] -= 1 - share[poor]
            (small if share[rich] < 1 else large).append(rich)
        own = np.where(np.arange(size) < len(weights), np.arange(size), other)
        return cls(np.clip(share, 0, 1 - 2.0**-53), np.column_stack([own, other]))

    def sample(self, size: int, rng: np.random.Generator) -> Indices:
        slots = rng.integers(len(self.shares), size=size)
        return self.outcomes.ravel()[2 * slots + (rng.random(size) >= self.shares[slots])]

    def table(self, values: Array) -> Array:
        """The `Alias` of c/random.h, giving these values for the outcomes. Integers keep their bits."""
        mask = np.array([len(self.shares) - 1], dtype=np.uint64)
        thresholds = (self.shares * 2.0**64).astype(np.uint64)
        slots = np.column_stack([thresholds, values[self.outcomes].view(np.uint64)])
        return np.append(mask, slots).view(np.float64)
