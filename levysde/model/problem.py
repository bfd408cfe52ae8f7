"""The three parts of a case: the problem, what is asked of it, and the effort."""

from dataclasses import dataclass, replace

import numpy as np

from levysde.formula.expression import Expression, Function
from levysde.model.claim import Claim
from levysde.model.dynamics import Dynamics
from levysde.support.arrays import Array

_MANY_STEPS = 400  # their gamma time has a standard deviation of 5% of T


@dataclass(frozen=True)
class Problem:
    """The mathematics: it defines u(t, x), the mean of what the claim pays at the time t from the state x."""

    dynamics: Dynamics
    claim: Claim

    @property
    def functions(self) -> list[Function]:
        return [*self.dynamics.functions, self.claim.payoff]

    @property
    def all_formulas(self) -> bool:
        """Whether no Python function is involved, so that the problem can be compiled and stored."""
        return all(isinstance(function, Expression) for function in self.functions)


@dataclass(frozen=True)
class Query:
    """Which values of a problem are wanted: u_i for the `reported_steps` i of n = `steps`, at the `points`,
    and perhaps their `limit`. This is all that a solver is told, and the key of every cached estimate."""

    problem: Problem
    steps: int
    points: tuple[tuple[float, ...], ...]
    reported_steps: tuple[int, ...]
    limit: bool

    @property
    def dynamics(self) -> Dynamics:
        return self.problem.dynamics

    @property
    def claim(self) -> Claim:
        return self.problem.claim

    @property
    def horizon(self) -> float:
        return self.dynamics.horizon

    @property
    def states(self) -> int:
        return self.dynamics.states

    @property
    def rate(self) -> float:
        """q = n/T, the rate of the arrivals t_i."""
        return self.steps / self.horizon

    @property
    def until_horizon(self) -> "Query":
        """The query whose paths end near the time T itself, as they do after many steps."""
        return replace(self, steps=max(self.steps, _MANY_STEPS))

    @property
    def starts(self) -> Array:
        """The points, with axes (state, point)."""
        return np.array(self.points).T


@dataclass(frozen=True)
class Effort:
    """How hard to try. It changes the error bars and the random numbers, but none of the true values."""

    tolerance: float | None
    confidence: float
    paths: int | None
    seed: int
