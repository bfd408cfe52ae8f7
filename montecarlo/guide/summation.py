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


@dataclass(frozen=True, eq=False)
class Summation(ABC):
    """How a guide's functions g make a table, and how a path adds that table up.

    The table's function 0 is -g_0, to which the payoff is added when it is read. The others are residuals.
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
    def residuals(self, g: Array, generated: Array) -> Array:
        """The table's other functions, from g and A g, each with the axes (..., function)."""

    @property
    @abstractmethod
    def entries(self) -> list[Indices]:
        """For each reading, rows (output, function, degree). Each adds that function of the table to that
        output, times x to that degree, where x falls from 1 to -1 across the reading's window."""

    @abstractmethod
    def size(self, residuals: Array, nodes: tuple[int, ...] = ()) -> Array:
        """The sum over the readings of |residual|, each at its largest over the axes `nodes`."""


class OverSteps(Summation):
    """Row i reads r_i at the first arrival, r_{i-1} at the second, and r_1 and f - g_0 at the i-th."""

    @property
    def values(self) -> Array:
        return self.guide.iterates[: self.reported[-1] + 1]

    @property
    def reported(self) -> list[int]:
        return list(self.query.reported_steps)

    def observation(self, steps: int) -> Observation:
        return Observation(self.query.steps, tuple(range(1, self.reported[-1] + 1)))

    def residuals(self, g: Array, generated: Array) -> Array:
        return g[..., :-1] - g[..., 1:] + generated[..., 1:] / self.query.rate

    @cached_property
    def entries(self) -> list[Indices]:
        steps, found = np.array(self.reported), []
        for arrival in range(1, steps[-1] + 1):
            going, ending = np.flatnonzero(steps >= arrival), np.flatnonzero(steps == arrival)
            outputs, functions = np.append(going, ending), np.append(steps[going] - arrival + 1, 0 * ending)
            found.append(np.column_stack([outputs, functions, 0 * outputs]))
        return found

    def size(self, residuals: Array, nodes: tuple[int, ...] = ()) -> Array:
        return np.abs(residuals).max(nodes).sum(-1)


class OverTime(Summation):
    """Each panel of time is read once, at a uniform time, so the integral has no error but its noise.

    A panel has `NODES` functions in the table: its length times the residual, in powers of x.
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
        return Observation(steps, tuple(range(1, len(fences))), windows=np.column_stack([fences[:-1], fences[1:]]))

    def residuals(self, g: Array, generated: Array) -> Array:
        nodes = np.add.outer((NODES - 1) * np.arange(len(self._times) - 1), np.arange(NODES))
        slopes = np.einsum("...i,ji->...j", g[..., nodes] - g[..., nodes[:, :1]], 2 * _SLOPES)
        moved = np.einsum("...i,ji->...j", generated[..., nodes], _TO_POWERS) * np.diff(self._times)[:, None]
        return (moved - slopes).reshape(*g.shape[:-1], -1)

    @cached_property
    def entries(self) -> list[Indices]:
        degrees, panels = np.arange(NODES), range(len(self._times) - 1)
        early = [np.column_stack([0 * degrees, 1 + NODES * panel + degrees, degrees]) for panel in panels]
        return [*early[::-1], np.zeros((1, 3), dtype=int)]

    def size(self, residuals: Array, nodes: tuple[int, ...] = ()) -> Array:
        """In time it is the root mean square over the panel, from the powers' Gram matrix."""
        powers = residuals.reshape(*residuals.shape[:-1], -1, NODES)
        return np.sqrt(np.square(np.einsum("...i,ji->...j", powers, _GRAM_ROOT)).sum(-1).max(nodes)).sum(-1)


_SUMS = np.add.outer(np.arange(NODES), np.arange(NODES))
_GRAM_ROOT = np.linalg.cholesky((1 - _SUMS % 2) / (1 + _SUMS)).T
