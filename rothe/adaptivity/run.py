"""One discretisation's solutions, read at and around the query's points."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from levysde.support.arrays import Array
from rothe.fem.boundary import MOST_COMPOUNDING
from rothe.stepping import PAYOFF, TRUNCATION_BOUND, Discretisation, Timeline, rothe_steps
from rothe.stepping.limit import Evolution, Plan, evolve
from rothe.stepping.reading import Reader

_LEAST_TOLERANCE = 1e-12  # of the payoff's size, below which a residual in time is rounding


class Limit(NamedTuple):
    """u(T) with axes (point, probe), and for each point a bound on the `evolution`'s own error."""

    values: Array
    error: Array
    evolution: Evolution


class Run:
    """Takes Rothe's steps, if any is reported, and holds those to `keep` in `iterates`.

    `probes` has the axes (state, point, probe), and `values` the axes (reported step, point, probe).
    """

    def __init__(self, discretisation: Discretisation, probes: Array, keep: Iterable[int] = ()) -> None:
        self.timeline, self.setting = Timeline(discretisation), discretisation.setting.whole
        query, start, y = self.setting.query, discretisation.payoff.start, probes.reshape(len(probes), -1)
        self.partition = discretisation.partition
        self.reader = Reader(self.setting, discretisation.space, y, start, self.partition)
        self.iterates, self.shape = {0: start}, probes.shape[1:]
        kept, reported, rows = set(keep), set(query.reported_steps), []
        self._last = query.steps if reported else 0
        for step, u in enumerate(rothe_steps(self.timeline, PAYOFF, self._last), 1):
            if step in reported:
                rows.append(self.reader.iterate(u, step))
            if step in kept:
                self.iterates[step] = u
        self.values = np.reshape(rows, (-1, *self.shape))

    @cached_property
    def _sizes(self) -> Array:
        """The size of the solution around each point, of which an evolution's error is a share."""
        growth = math.exp(min(self.setting.growth_rate * self.setting.query.horizon, MOST_COMPOUNDING))
        envelope = self.reader.today.matrix @ self.timeline.first.envelope
        return growth * np.abs(envelope).reshape(self.shape).max(-1)

    def _tolerance(self, share: float) -> float:
        return max(share * self.setting.accuracy / float(self._sizes.max()), _LEAST_TOLERANCE)

    def limit(self, share: float, plan: Plan) -> Limit:
        """Aimed at that share of the accuracy."""
        found = evolve(self.timeline, PAYOFF, self._tolerance(share), plan)
        values = self.reader.limit(found.u, found.rule).reshape(self.shape)
        return Limit(values, (found.error + _LEAST_TOLERANCE) * self._sizes, found)

    def truncation_bound(self) -> Array:
        """The bound on the error of the domain's cut at the reported steps, and then at the last step."""
        query = self.setting.query
        wanted = {*query.reported_steps, self._last}
        bounds = enumerate(rothe_steps(self.timeline, TRUNCATION_BOUND, self._last), 1)
        rows = [self.reader.at(query.time_of(i)).truncation_bound(u) for i, u in bounds if i in wanted]
        return np.reshape([*rows[: len(query.reported_steps)], *rows[-1:]], (-1, *self.shape))

    def limit_truncation_bound(self, share: float, plan: Plan) -> Array:
        """That bound in true time, with its own error, which is aimed at that share of the accuracy."""
        found = evolve(self.timeline, TRUNCATION_BOUND, self._tolerance(share), plan)
        bound = self.reader.today.truncation_bound(found.u).reshape(self.shape)
        return np.abs(bound) + found.error * self._sizes[:, None]
