"""What a block of paths computes: which chain is run, and where it is read."""

from dataclasses import dataclass

import numpy as np

from levysde.support.arrays import Array, Indices

_TAPER = 0.25  # enough to break a resonance, and it raises the error's constant by only 2%


@dataclass(frozen=True, eq=False)
class Observation:
    """The arrivals, at the rate `arrivals`/T, at which the payoff is read.

    Each of `steps` gives an output. With `weights`, of axes (step, output), each path's readings are
    combined into the outputs instead. A `fixed` observation is at the time T itself.
    """

    arrivals: int
    steps: tuple[int, ...]
    weights: Array | None = None
    fixed: bool = False

    @property
    def outputs(self) -> int:
        return len(self.steps) if self.weights is None else self.weights.shape[1]

    @property
    def is_limit(self) -> bool:
        return self.fixed or self.weights is not None

    def index_of_arrival(self) -> Indices:
        """For each arrival up to the last that is read, its place in `steps`, or -1."""
        slots = np.full(self.steps[-1], -1)
        slots[np.array(self.steps) - 1] = np.arange(len(self.steps))
        return slots


FIXED_TIME = Observation(1, (1,), fixed=True)


@dataclass(frozen=True)
class Level:
    """A chain at `refinement` times the observation's rate; if `coupled`, less the chain at half its rate."""

    observation: Observation
    refinement: int
    coupled: bool

    @property
    def steps(self) -> int:
        """The steps of the finer chain to a horizon."""
        return self.refinement * self.observation.arrivals

    def durations(self) -> Array:
        """Each step's share of the horizon, for a fixed observation.

        They shorten steadily, since equal ones could meet a periodic drift at one phase on every level.
        """
        return (1 + _TAPER * (1 - (2 * np.arange(self.steps) + 1) / self.steps)) / self.steps

    @property
    def key(self) -> tuple[int, int, int]:
        """What tells it from a case's other levels, in seeds and in checkpoints."""
        kind = self.observation.arrivals if self.observation.is_limit else 0
        return kind, self.refinement, int(self.coupled)
