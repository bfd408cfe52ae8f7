"""Where the equation gives way to a known value: exits from the domain, and states at which paths rest."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, dok_array

from levysde.model.dynamics import Dynamics
from levysde.support.arrays import Array, Mask
from rothe.fem.setting import Setting
from rothe.fem.space import Space

_INSIDE = 1e-3  # of a cell: near enough to its end for a pole there to rule the drift


@dataclass(frozen=True, eq=False)
class Motion:
    """How paths leave some states.

    Along each axis they are `rough` (of infinite variation) or have a `velocity` between jumps.
    `waiting` is the rate at which they leave: finite only where nothing but a jump moves them.
    A pole of the drift overrules the noise.
    """

    rough: Mask
    velocity: Array
    waiting: Array

    @classmethod
    def at(cls, dynamics: Dynamics, y: Array) -> "Motion":
        def coefficients(y: Array) -> Array:
            both = [dynamics.coefficient_at(y, finite=False), dynamics.drift_at(y, finite=False)[:, None]]
            return np.nan_to_num(np.concatenate(both, axis=1), posinf=1e200, neginf=-1e200)

        values = coefficients(y)
        beside = np.maximum(*(np.abs(coefficients(y * (1 + step))) for step in (-1e-8, 1e-8)))
        values[np.abs(values) < 1e-3 * beside] = 0  # a zero that only rounding has missed
        a, velocity = values[:, :-1], values[:, -1]
        rough, waiting = np.zeros(y.shape, dtype=bool), np.zeros(y.shape[1:])
        for j, driver in enumerate(dynamics.drivers):
            if driver.finite_variation:
                velocity = velocity + a[:, j] * driver.path_drift
                waiting += np.where(a[:, j].any(0), sum(side.intensity for side in driver.sides), 0)
            else:
                rough |= a[:, j] != 0
        rough &= np.abs(velocity) < 1e200
        return cls(rough, velocity, np.where(rough.any(0) | velocity.any(0), np.inf, waiting))


def known_values(setting: Setting, space: Space, y: Array) -> tuple[Mask, Array]:
    """Which of the states y have a known value, and the two `setting.outside` values for those.

    They are the states outside the domain, those on its boundary from which paths leave at once,
    and those that paths never leave.
    """
    motion = Motion.at(setting.query.dynamics, y)
    reached = {barrier.place: exponent > 0 for barrier, exponent in setting.singular_barriers.items()}
    leaves, killed = ~space.contains(y), np.zeros(y.shape[1], dtype=bool)
    for axis, ends in enumerate(space.box):
        for sign, end, barrier in zip((-1, 1), ends, setting.query.claim.region[axis], strict=True):
            exits = y[axis] == end
            pole = exits & (np.abs(motion.velocity[axis]) >= 1e200)
            velocity = motion.velocity[axis].copy()
            if pole.any():  # at the pole itself its sign is an accident of rounding
                inside = y[:, pole]
                inside[axis] -= sign * _INSIDE * space.widths[axis][-(sign > 0)]
                velocity[pole] = setting.query.dynamics.drift_at(inside, finite=False)[axis]
            exits &= reached.get(end, motion.rough[axis] | (sign * velocity > 0))
            leaves |= exits
            killed |= exits & (end == barrier)
    known = leaves | (motion.waiting == 0)
    values = np.zeros((2, y.shape[1]))
    values[:, known & ~killed] = setting.outside(y[:, known & ~killed], finite=False)
    values[1, ~leaves] = 0
    return known, values[:, known]


def power_laws(setting: Setting, space: Space) -> tuple[csr_array, Array]:
    """C and e such that u = Cu ± e at the nodes of the last cell before each singular barrier.

    Each node is tied to the next cell's far vertex by u ∝ d^γ. That neglects the change of u in time
    while a path crosses these cells, which e bounds.
    """
    ties, errors = dok_array((space.size, space.size)), np.zeros(space.size)
    for barrier, exponent in setting.singular_barriers.items():
        nodes = np.arange(space.size)[:: barrier.inward][: 2 * space.degree + 1]
        d = np.abs(space.axis_nodes(0)[nodes] - barrier.place)
        if exponent > 0 and d[0] == 0:
            tied = slice(1, space.degree + 1)
            ties[nodes[tied], nodes[-1]] = (d[tied] / d[-1]) ** exponent
            size = setting.outside(space.nodes[:, nodes[-1:]])[1].item()
            errors[nodes[tied]] = size * min(setting.query.rate / barrier.pace(d[-1]), 1)
    return csr_array(ties), errors


class Reader:
    """Reads the iterates at fixed states y, from their values at the nodes and `start`, the projected payoff.

    Where a path waits for its first jump, part of f is never smoothed. That part is taken from f
    itself, which may be rougher than any element.
    """

    def __init__(self, setting: Setting, space: Space, y: Array, start: Array) -> None:
        self.matrix = space.at(y)
        self.known, (self.values, self.bounds) = known_values(setting, space, y)
        self.waiting = Motion.at(setting.query.dynamics, y).waiting
        self.waits = np.flatnonzero(np.isfinite(self.waiting) & ~self.known)
        self.unresolved = setting.query.claim.payoff(*y[:, self.waits]) - (self.matrix @ start)[self.waits]
        # A path that rests on a barrier is stopped, although its neighbours may never get there.
        self.stopped = np.isfinite(self.waiting) & (y.T[..., None] == setting.query.claim.region).any((1, 2))

    def __call__(self, u: Array, step: int, rate: float) -> Array:
        """Rothe's iterate of that step."""
        return self._read(u, (rate / (rate + self.waiting[self.waits])) ** step)

    def at_time(self, u: Array, time: float) -> Array:
        """The solution at a fixed time."""
        return self._read(u, np.exp(-time * self.waiting[self.waits]))

    def _read(self, u: Array, still_waiting: Array) -> Array:
        values = self.matrix @ u
        values[self.waits] += still_waiting * self.unresolved
        values[self.known] = self.values
        values[self.stopped] = 0
        return values

    def leak(self, u: Array) -> Array:
        """The same for the bound on the domain's error, which starts from 0."""
        values = self.matrix @ u
        values[self.known] = self.bounds
        return values
