"""The horizon in periods, within each of which the problem is smooth in time or does not change at all.

Solutions run backwards, so they are functions of the time that is left, s = T - t.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from levysde import limits
from levysde.formula.kinks import line, sign_changes
from levysde.model.problem import Query
from levysde.model.terms import Term
from levysde.support.arrays import Array
from rothe.fem.mesh import graded

_INSET = 1e-10  # of the horizon: a Python function's break is found to a tenth of that
_SAMPLES = 1 << 14  # over the horizon, between which a turn is sought
_INSIDE = 0.382  # of a period; not its middle, lest a wave have equal values there and at the ends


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
    def share(self) -> float:
        return self.length / self.horizon

    @property
    def probes(self) -> tuple[float, float, float]:
        """The calendar times of its start, of a time inside it, and of its end."""
        return self.date(self.start), self.date(self.start + _INSIDE * self.length), self.date(self.end)

    def date(self, left: float) -> float:
        """The calendar time, kept just inside the period, since a function may step at either end."""
        inset = min(_INSET * self.horizon, self.length / 4)
        return self.horizon - min(max(left, self.start + inset), self.end - inset)


def _turns(query: Query) -> Array:
    """The calendar times at which the motion between jumps turns into a barrier or away from it.

    Where no noise carries paths across, a barrier stops them only while that motion leads out.
    """
    dynamics, found = query.dynamics, [np.empty(0)]
    terms: list[tuple[Term, float]] = [(dynamics.drift, 1.0)] if dynamics.drift else []
    terms += [(noise, noise.driver.path_drift) for noise in dynamics.noises if noise.driver.finite_variation]
    for (axis, _), barrier in np.ndenumerate(query.claim.region):
        if np.isfinite(barrier) and query.timed:
            y = line(query.starts[:, 0], axis, np.array([barrier]))

            def velocity(t: Array, axis: int = axis, y: Array = y) -> Array:
                return sum((pace * term.column[axis](*y, t=t) for term, pace in terms), 0 * t)

            times = sign_changes(velocity, np.linspace(0, query.horizon, _SAMPLES), 0.0, limits.DATES)
            rough = [noise for noise in dynamics.noises if not noise.driver.finite_variation]
            found.append(times[~np.any([0 * times, *(one.column[axis](*y, t=times) for one in rough)], 0)])
    return np.concatenate(found)


@lru_cache(maxsize=4)
def periods(query: Query) -> tuple[Period, ...]:
    """Those between the dates of the calendar and the turns at barriers, from the payoff on.

    Between two breaks they are graded like the cells of a mesh, since the calendar leaves the faint tail
    of a narrow feature to its neighbours.
    """
    calendar, turns, found = query.calendar, _turns(query), []
    cuts = np.searchsorted(calendar.dates, calendar.breaks)
    dates = np.concatenate([graded(calendar.dates[first : last + 1]) for first, last in pairwise(cuts)])
    dates = np.union1d(dates, turns[(np.abs(turns[:, None] - dates) > _INSET * query.horizon).all(1)])
    for start, end in pairwise((query.horizon - dates[::-1]).tolist()):
        period = Period(start, end, query.horizon)
        frozen = map(query.frozen, period.probes)
        found.append(period._replace(constant=all(one == other for one, other in pairwise(frozen))))
    return tuple(found)
