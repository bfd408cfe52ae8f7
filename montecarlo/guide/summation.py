"""The two sums along a path: over Rothe's steps, and over real time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from levysde.model.guide import NODES, TIME_NODES, Guide
from levysde.model.problem import Query
from levysde.support.arrays import Array, Indices
from montecarlo.chain.level import Observation

_TO_POWERS = np.linalg.inv(np.vander(2 * TIME_NODES - 1, increasing=True))
_SLOPES = np.diag(np.arange(1.0, NODES), 1) @ _TO_POWERS
_SUMS = np.add.outer(np.arange(NODES), np.arange(NODES))
_GRAM_ROOT = np.linalg.cholesky((1 - _SUMS % 2) / (1 + _SUMS)).T


@dataclass(frozen=True, eq=False)
class Summation(ABC):
    """How a guide's functions g make a table, and how a path adds that table up.

    The payoff is added to the table's function 0 when that is read, since it may be rougher than any table.
    """

    query: Query
    guide: Guide

    @property
    @abstractmethod
    def values(self) -> Array:
        """The guide's functions, as it gives them."""

    @property
    @abstractmethod
    def reported(self) -> list[int]:
        """For each output, the function whose value at the point the sum corrects."""

    @abstractmethod
    def observation(self, steps: int) -> Observation:
        """When paths are read, if they take at least about that many steps to a horizon."""

    @abstractmethod
    def table(self, g: Array, generated: Array) -> Array:
        """The table's functions, from g and A g, each with the axes (..., function)."""

    @property
    @abstractmethod
    def entries(self) -> list[Indices]:
        """For each reading, rows (output, function, degree). Each adds that function of the table to that
        output, times x to that degree, where x falls from 1 to -1 across the reading's window."""

    @abstractmethod
    def size(self, values: Array) -> Array:
        """The sum of the sizes of all readings at one state, from the table's functions there."""


class OverSteps(Summation):
    """Row i reads r_i at the first arrival, r_{i-1} at the second, and r_1, with g_0 = f, at the i-th."""

    @property
    def values(self) -> Array:
        return self.guide.iterates[: self.query.reported_steps[-1]]

    @property
    def reported(self) -> list[int]:
        return [step - 1 for step in self.query.reported_steps]

    def observation(self, steps: int) -> Observation:
        return Observation(self.query.steps, tuple(range(1, len(self.values) + 1)))

    def table(self, g: Array, generated: Array) -> Array:
        return generated / self.query.rate - np.diff(g, prepend=0)

    @cached_property
    def entries(self) -> list[Indices]:
        functions = np.array(self.reported) - np.arange(len(self.values))[:, None]
        rows = (np.column_stack([np.arange(len(own)), own, 0 * own]) for own in functions)
        return [own[own[:, 1] >= 0] for own in rows]

    def size(self, values: Array) -> Array:
        return np.abs(values).sum(-1)


class OverTime(Summation):
    """Each panel of time is read once, at a uniform time, so the integral has no error but its noise.

    After -g(0, ·), a panel has `NODES` functions in the table: its length times the residual, in powers of x.
    """

    @property
    def values(self) -> Array:
        assert self.guide.evolution is not None
        return self.guide.evolution

    @property
    def reported(self) -> list[int]:
        return [len(self.values) - 1]

    @property
    def _times(self) -> Array:
        assert self.guide.times is not None
        return self.guide.times

    def observation(self, steps: int) -> Observation:
        fences = np.append(1 - self._times[::-1] / self.query.horizon, 1)
        return Observation(
            steps, tuple(range(1, len(fences))), windows=np.column_stack([fences[:-1], fences[1:]])
        )

    def table(self, g: Array, generated: Array) -> Array:
        nodes = np.add.outer((NODES - 1) * np.arange(len(self._times) - 1), np.arange(NODES))
        slopes = np.einsum("...i,ji->...j", g[..., nodes] - g[..., nodes[:, :1]], 2 * _SLOPES)
        moved = np.einsum("...i,ji->...j", generated[..., nodes], _TO_POWERS) * np.diff(self._times)[:, None]
        return np.concatenate([-g[..., :1], (moved - slopes).reshape(*g.shape[:-1], -1)], axis=-1)

    @cached_property
    def entries(self) -> list[Indices]:
        degrees, panels = np.arange(NODES), range(len(self._times) - 1)
        early = [np.column_stack([0 * degrees, 1 + NODES * panel + degrees, degrees]) for panel in panels]
        return [*early[::-1], np.zeros((1, 3), dtype=int)]

    def size(self, values: Array) -> Array:
        """Of a panel it is the root mean square over time, from the Gram matrix of the powers."""
        roots = np.einsum("...i,ji->...j", values[..., 1:].reshape(*values.shape[:-1], -1, NODES), _GRAM_ROOT)
        return np.abs(values[..., 0]) + np.sqrt(np.square(roots).sum(-1)).sum(-1)
