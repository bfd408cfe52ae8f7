"""The times at which each scheme steps, and the step at which it stops."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from levysde.support.arrays import Array, Indices

SchemeName: TypeAlias = Literal["euler-poisson", "last-before", "first-after", "euler"]


@dataclass(frozen=True, eq=False)
class Grid:
    """`times` has axes (node, path). Each path's scheme ends at node `stops`."""

    times: Array
    stops: Indices

    @classmethod
    def draw(
        cls,
        scheme: SchemeName,
        horizon: float,
        steps: int,
        paths: int,
        until: float,
        rng: np.random.Generator,
    ) -> "Grid":
        """The scheme's grid, with any further arrivals up to the time `until`. Its last time then repeats."""
        stops = np.full(paths, steps)
        if scheme == "euler":
            return cls(np.repeat(np.linspace(0, horizon, steps + 1)[:, None], paths, 1), stops)

        def arrivals(count: int) -> Array:
            return rng.exponential(horizon / steps, (count, paths)).cumsum(0)

        times = np.vstack([np.zeros(paths), arrivals(steps)])
        while times[-1].min() <= (until if scheme == "euler-poisson" else horizon):
            times = np.vstack([times, times[-1] + arrivals(2 * math.isqrt(steps))])
        if scheme != "euler-poisson":
            stops = (times <= horizon).sum(0) - (scheme == "last-before")
        last = np.maximum(stops, (times <= until).sum(0) - 1)
        return cls(np.minimum(times[: last.max() + 1], times[last, np.arange(paths)]), stops)

    def merged(self, at: Array) -> tuple[Array, Indices, Indices]:
        """The grid and the rising times `at` in one order, and the place of each of them in that order."""
        nodes, paths = self.times.shape
        earlier = np.searchsorted(at, self.times)  # how many of `at` come before each node
        counts = np.bincount((earlier * paths + np.arange(paths)).ravel(), minlength=(len(at) + 1) * paths)
        of_nodes = np.arange(nodes)[:, None] + earlier
        of_at = np.arange(len(at))[:, None] + counts.reshape(-1, paths)[:-1].cumsum(0)
        times = np.empty((nodes + len(at), paths))
        np.put_along_axis(times, of_nodes, self.times, 0)
        np.put_along_axis(times, of_at, at[:, None], 0)
        return times, of_nodes, of_at
