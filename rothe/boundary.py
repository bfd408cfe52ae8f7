"""Where the equation gives way to a known value: exits from the domain, and states at which paths rest."""

from dataclasses import dataclass

import numpy as np

from levysde import SDE
from levysde.arrays import Array, Mask
from rothe.problem import Problem
from rothe.space import Space


@dataclass(frozen=True, eq=False)
class Motion:
    """How paths leave some states.

    Along each axis they are `rough` (of infinite variation) or have a `velocity` between jumps.
    `waiting` is the rate at which they leave: finite only where nothing but a jump moves them.
    """

    rough: Mask
    velocity: Array
    waiting: Array

    @classmethod
    def at(cls, sde: SDE, y: Array) -> "Motion":
        def coefficients(y: Array) -> Array:
            both = [sde.coefficient_at(y, finite=False), sde.drift_at(y, finite=False)[:, None]]
            return np.nan_to_num(np.concatenate(both, axis=1), posinf=1e200, neginf=-1e200)

        values = coefficients(y)
        beside = np.maximum(*(np.abs(coefficients(y * (1 + step))) for step in (-1e-8, 1e-8)))
        values[np.abs(values) < 1e-3 * beside] = 0  # a zero that only rounding has missed
        a, velocity = values[:, :-1], values[:, -1]
        rough, waiting = np.zeros(y.shape, dtype=bool), np.zeros(y.shape[1:])
        for j, driver in enumerate(sde.drivers):
            if driver.finite_variation:
                velocity = velocity + a[:, j] * driver.path_drift
                waiting += np.where(a[:, j].any(0), sum(side.intensity for side in driver.sides), 0)
            else:
                rough |= a[:, j] != 0
        return cls(rough, velocity, np.where(rough.any(0) | velocity.any(0), np.inf, waiting))


def known_values(problem: Problem, space: Space, y: Array) -> tuple[Mask, Array]:
    """Which of the states y have a known value, and the two `problem.outside` values for those.

    They are the states outside the domain, those on its boundary from which paths leave at once,
    and those that paths never leave.
    """
    motion = Motion.at(problem.case.sde, y)
    leaves, killed = ~space.contains(y), np.zeros(y.shape[1], dtype=bool)
    for axis, ends in enumerate(space.box):
        for sign, end, barrier in zip((-1, 1), ends, problem.case.interval, strict=True):
            exits = (y[axis] == end) & (motion.rough[axis] | (sign * motion.velocity[axis] > 0))
            leaves |= exits
            killed |= exits & (end == barrier)
    known = leaves | (motion.waiting == 0)
    values = np.zeros((2, y.shape[1]))
    values[:, known & ~killed] = problem.outside(y[:, known & ~killed], finite=False)
    values[1, ~leaves] = 0
    return known, values[:, known]


class Reader:
    """Reads the iterates at fixed states y, from their values at the nodes and `start`, the projected payoff.

    Where a path waits for its first jump, part of f is never smoothed. That part is taken from f
    itself, which may be rougher than any element.
    """

    def __init__(self, problem: Problem, space: Space, y: Array, start: Array) -> None:
        self.matrix = space.at(y)
        self.known, (self.values, self.bounds) = known_values(problem, space, y)
        self.waiting = Motion.at(problem.case.sde, y).waiting
        self.waits = np.flatnonzero(np.isfinite(self.waiting) & ~self.known)
        self.unresolved = problem.case.payoff(*y[:, self.waits]) - (self.matrix @ start)[self.waits]

    def __call__(self, u: Array, step: int, rate: float) -> Array:
        values = self.matrix @ u
        values[self.waits] += (rate / (rate + self.waiting[self.waits])) ** step * self.unresolved
        values[self.known] = self.values
        return values

    def leak(self, u: Array) -> Array:
        """The same for the bound on the domain's error, which starts from 0."""
        values = self.matrix @ u
        values[self.known] = self.bounds
        return values
