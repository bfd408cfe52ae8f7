"""What the compiled and the NumPy engine have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NoReturn, TypeAlias

import numpy as np

from levysde import CaseError
from levysde.arrays import Array, Indices
from levysde.expression import describe_state
from montecarlo.scheme import Level, Scheme
from montecarlo.tally import Tally

# Runs that many paths of one level on the random stream given.
BlockRunner: TypeAlias = Callable[[np.random.SeedSequence, int], Tally]


class Engine(ABC):
    """Runs blocks of paths. An uncoupled level tallies f - `centres`, and a coupled one fine - coarse."""

    name: ClassVar[str]
    slowness: ClassVar[float]  # the time of a step, relative to the compiled engine's

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.case = scheme, scheme.case
        self.centres = np.ascontiguousarray(self.case.payoff(*self.case.starts))

    @abstractmethod
    def prepare(self, level: Level) -> BlockRunner:
        """A runner for the level, which several threads may call at once."""

    def slots(self) -> Indices:
        """For each step up to the last reported one, its place among the reported steps, or -1."""
        reported = np.array(self.case.reported_steps)
        slots = np.full(reported[-1], -1)
        slots[reported - 1] = np.arange(len(reported))
        return slots

    def rows(self, level: Level) -> int:
        return len(self.case.points) * (1 if level.terminal else len(self.case.reported_steps))

    def blame(self, y: Array) -> NoReturn:
        """Raise the error for a value that was not finite at one of these states, with axes (state, path)."""
        for function in (*self.case.sde.functions, self.case.payoff):
            function.finite(*y)
        farthest = y[:, np.argmax(np.abs(y).max(0))]
        raise CaseError(
            f"a path overflows in the step from {describe_state(farthest)}: sde.coefficient, sde.drift or "
            "payoff.f grows too fast there. Cap the fast-growing term with min(...), or use more steps."
        )
