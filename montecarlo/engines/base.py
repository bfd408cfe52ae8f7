"""What the compiled and the NumPy engine have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NoReturn, TypeAlias

import numpy as np

from levysde import CaseError
from levysde.errors import quote
from levysde.formula.expression import describe_state
from levysde.support.arrays import Array, aligned
from montecarlo.chain.guards import GuardedStep
from montecarlo.chain.level import Level, Observation
from montecarlo.chain.scheme import Scheme
from montecarlo.engines.kernels import defined
from montecarlo.engines.tally import Tally

LANES = int(defined("lanes.h", "LANES"))


@dataclass(frozen=True, eq=False)
class Trace:
    """Paths at every reading, in groups of `LANES`, of which the last may be padded.

    `rows` has the axes (group, reading, row, lane). The first row is the reading's place in its window, from
    0 to 1. Then come the registers and the payoff, for each chain (fine or coarse) and each point.
    """

    rows: Array
    paths: int
    chains: int
    points: int

    @classmethod
    def empty(cls, engine: "Engine", level: Level, paths: int) -> "Trace":
        chains, points = 1 + level.coupled, len(engine.query.points)
        rows = 1 + chains * points * (len(engine.program.registers) + 1)
        return cls(
            aligned((-(-paths // LANES), len(level.observation.steps), rows, LANES)), paths, chains, points
        )

    def registers(self, reading: int) -> Array:
        """With axes (chain, register, point, path)."""
        rows = np.moveaxis(self.rows[:, reading, 1:], 0, 1)
        paths = rows.reshape(self.chains, self.points, -1, len(self.rows) * LANES)
        return paths[:, :, :-1, : self.paths].swapaxes(1, 2)


# Each runs that many paths of one level on the random stream given.
BlockRunner: TypeAlias = Callable[[np.random.SeedSequence, int], Tally]
Tracer: TypeAlias = Callable[[np.random.SeedSequence, int], Trace]


class Engine(ABC):
    """Runs blocks of paths. An uncoupled level tallies f - `centres`, and a coupled one fine - coarse."""

    name: ClassVar[str]
    slowness: ClassVar[float]  # the time of a step, relative to the compiled engine's
    sources: tuple[str, ...] = ()  # the C that it runs

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.query = scheme, scheme.query
        self.program = GuardedStep(scheme).program()
        self.centres = np.ascontiguousarray(self.query.claim.payoff(*self.query.starts))

    @abstractmethod
    def prepare(self, level: Level) -> BlockRunner:
        """A runner for the level, which several threads may call at once."""

    @abstractmethod
    def tracer(self, level: Level) -> Tracer:
        """As `prepare`, but for the paths themselves."""

    def ends(self, level: Level, paths: int) -> Array:
        """The registers at the last reading, with axes (fine or coarse, register, point, path).

        They come from random numbers of their own, which are the same for every seed.
        """
        last = replace(level.observation, steps=level.observation.steps[-1:], weights=None)
        return self.tracer(replace(level, observation=last))(np.random.SeedSequence(0), paths).registers(0)

    def offsets(self, observation: Observation) -> Array:
        """What an uncoupled level's tally leaves out of each row."""
        return np.tile(self.centres, observation.outputs)

    def cost(self, level: Level) -> float:
        return self.scheme.cost(level) * self.slowness

    def rows(self, level: Level) -> int:
        return level.observation.outputs * len(self.query.points)

    def raise_non_finite(self, y: Array) -> NoReturn:
        """Raise the error for a value that was not finite at one of these states, with axes (state, path)."""
        functions = self.query.problem.functions
        for_step, for_payoff = np.split(self.program.run("arguments", y), 2)
        for function in self.query.dynamics.functions:
            function.finite(*for_step)
        self.query.claim.payoff.finite(*for_payoff)
        sizes = [np.abs(function(*for_step)) for function in functions]
        which, path = np.unravel_index(np.argmax(sizes), np.shape(sizes))
        largest = functions[which]
        raise CaseError(
            f"a path overflows at {describe_state(y[:, path])}, where {largest.key} = {quote(largest.text)} "
            f"has the size {sizes[which][path]:.3g}. Cap what grows fast with min(...), or use more steps."
        )
