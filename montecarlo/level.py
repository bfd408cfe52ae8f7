"""What a block of paths computes: which chain is run, and where it is read."""

from dataclasses import dataclass

import numpy as np

from levysde.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Reading:
    """The arrivals, at the rate `arrivals`/T, at which the payoff is read.

    Each of `steps` gives an output. With `weights`, of axes (step, output), each path's readings are
    combined into the outputs instead.
    """

    arrivals: int
    steps: tuple[int, ...]
    weights: Array | None = None

    @property
    def outputs(self) -> int:
        return len(self.steps) if self.weights is None else self.weights.shape[1]

    def slots(self) -> Indices:
        """For each arrival up to the last that is read, its place in `steps`, or -1."""
        slots = np.full(self.steps[-1], -1)
        slots[np.array(self.steps) - 1] = np.arange(len(self.steps))
        return slots


@dataclass(frozen=True)
class Level:
    """A chain at `refinement` times the reading's rate; if `coupled`, less the chain at half of its rate."""

    reading: Reading
    refinement: int
    coupled: bool

    @property
    def key(self) -> tuple[int, int, int]:
        """What tells it from a case's other levels, in seeds and in checkpoints."""
        return (
            0 if self.reading.weights is None else self.reading.arrivals,
            self.refinement,
            int(self.coupled),
        )
