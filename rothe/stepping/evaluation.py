"""The values of a discrete solution at given states."""

import numpy as np

from levysde.support.arrays import Array
from rothe.fem import Setting, Space
from rothe.fem.boundary import BoundaryClassification, known_values


class PointEvaluator:
    """Reads solutions at fixed states y, from their values at the nodes and `start`, the projected payoff.

    Where a path waits for its first jump, at a finite rate λ, part of f is never smoothed. That part is
    taken from f itself, which may be rougher than any element: the value is u(y) + P·(f - start)(y), for
    the chance P that the path is still waiting.
    """

    def __init__(self, setting: Setting, space: Space, y: Array, start: Array) -> None:
        self.query, self.matrix = setting.query, space.evaluation_matrix(y)
        self.known, (self.values, self.bounds) = known_values(setting, space, y)
        waiting = BoundaryClassification(self.query.dynamics, y).waiting
        self.waits = np.isfinite(waiting) & ~self.known
        self.waiting = waiting[self.waits]
        self.unresolved = self.query.claim.payoff(*y[:, self.waits]) - (self.matrix @ start)[self.waits]
        # A path that rests on a barrier is stopped, although its neighbours may never get there.
        self.stopped = np.isfinite(waiting) & (y.T[..., None] == self.query.claim.region).any((1, 2))

    def iterate(self, u: Array, step: int) -> Array:
        """Rothe's iterate u_i, for which P = (q/(q + λ))^i."""
        return self._read(u, (self.query.rate / (self.query.rate + self.waiting)) ** step)

    def limit(self, u: Array) -> Array:
        """The solution at the time T, for which P = exp(-λT)."""
        return self._read(u, np.exp(-self.query.horizon * self.waiting))

    def truncation_bound(self, u: Array) -> Array:
        """The bound on the error of the domain's cut. It starts from 0, so nothing is unresolved."""
        return np.where(self.known, self.bounds, self.matrix @ u)

    def _read(self, u: Array, still_waiting: Array) -> Array:
        values = np.where(self.known, self.values, self.matrix @ u)
        values[self.waits] += still_waiting * self.unresolved
        return np.where(self.stopped, 0, values)
