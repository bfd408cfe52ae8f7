"""The horizon in periods, within each of which the problem is smooth in time or does not change at all.

Solutions run backwards, so they are functions of the time that is left, s = T - t.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from levysde.model.problem import Query

_INSET = 1e-10  # of the horizon: a Python function's break is found to a tenth of that
_PROBES = np.array([0, 0.23, 0.61, 1])  # of a period; uneven, lest a wave have equal values at all of them


class Period(NamedTuple):
    """From the time left `start` to `end`, in a problem with that `horizon`."""

    start: float
    end: float
    horizon: float
    constant: bool = False

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

    def date(self, left: float) -> float:
        """The calendar time, kept just inside the period, since a function may step at either end."""
        inset = min(_INSET * self.horizon, self.length / 4)
        return self.horizon - min(max(left, self.start + inset), self.end - inset)


@lru_cache(maxsize=4)
def periods(query: Query) -> tuple[Period, ...]:
    """Those between the dates of the calendar, from the payoff on."""
    found = []
    for start, end in pairwise((query.horizon - query.calendar.dates[::-1]).tolist()):
        period = Period(start, end, query.horizon)
        first, *others = (query.frozen(period.date(left)) for left in start + period.length * _PROBES)
        found.append(period._replace(constant=all(other == first for other in others)))
    return tuple(found)
