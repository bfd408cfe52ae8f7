"""What the compiled and the NumPy engine have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NoReturn, TypeAlias

import numpy as np

from levysde import CaseError
from levysde.arrays import Array
from levysde.errors import shown
from levysde.expression import describe_state
from montecarlo.level import Level
from montecarlo.scheme import Scheme
from montecarlo.step import step_program
from montecarlo.tally import Tally

# Runs that many paths of one level on the random stream given.
BlockRunner: TypeAlias = Callable[[np.random.SeedSequence, int], Tally]


class Engine(ABC):
    """Runs blocks of paths. An uncoupled level tallies f - `centres`, and a coupled one fine - coarse."""

    name: ClassVar[str]
    slowness: ClassVar[float]  # the time of a step, relative to the compiled engine's
    sources: tuple[str, ...] = ()  # the C that it runs

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.case = scheme, scheme.case
        self.program = step_program(scheme)
        self.centres = np.ascontiguousarray(self.case.payoff(*self.case.starts))

    @abstractmethod
    def prepare(self, level: Level) -> BlockRunner:
        """A runner for the level, which several threads may call at once."""

    @abstractmethod
    def ends(self, level: Level, paths: int) -> Array:
        """The registers at the last reading, with axes (fine or coarse, register, point, path).

        They come from random numbers of their own, which are the same for every seed.
        """

    def cost(self, level: Level) -> float:
        return self.scheme.cost(level) * self.slowness

    def rows(self, level: Level) -> int:
        return level.reading.outputs * len(self.case.points)

    def blame(self, y: Array) -> NoReturn:
        """Raise the error for a value that was not finite at one of these states, with axes (state, path)."""
        sde = self.case.sde
        for_step, for_payoff = np.split(self.program.run(self.program.readings, y), 2)
        for function in sde.functions:
            function.finite(*for_step)
        self.case.payoff.finite(*for_payoff)
        sizes = [np.abs(function(*for_step)) for function in (*sde.functions, self.case.payoff)]
        which, path = np.unravel_index(np.argmax(sizes), np.shape(sizes))
        largest = (*sde.functions, self.case.payoff)[which]
        raise CaseError(
            f"a path overflows at {describe_state(y[:, path])}, where {largest.key} = {shown(largest.text)} "
            f"has the size {sizes[which][path]:.3g}. Cap what grows fast with min(...), or use more steps."
        )
