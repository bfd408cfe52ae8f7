"""A problem that reads the time, as a sequence of problems that do not, from the horizon back to 0."""

from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from crosscheck.spectral.errors import NotConverged
from levysde.model.problem import Query

_MOST_STAGES = 4000  # merely to freeze that many problems takes about a second


class Stage(NamedTuple):
    """So many steps of that rate, under one frozen problem."""

    frozen: Query
    steps: int
    rate: float


def _runs(query: Query, times: Iterable[float], rate: float) -> list[Stage]:
    return [Stage(frozen, len([*run]), rate) for frozen, run in groupby(map(query.frozen, times))]


def _require_few(count: int) -> None:
    if count > _MOST_STAGES:
        raise NotConverged(f"it follows functions of the time through {_MOST_STAGES:,} steps, not {count:,}")


def table_stages(query: Query, last: int) -> list[Stage]:
    """Rothe's steps from the first to the last."""
    if not query.timed:
        return [Stage(query, last, query.rate)]
    _require_few(last)
    return _runs(query, map(query.time_of, range(1, last + 1)), query.rate)


def midpoint_stages(query: Query, parts: int) -> list[Stage]:
    """Each period of the calendar in equal parts, with the functions frozen at the middle of each."""
    _require_few(parts * (len(query.calendar.dates) - 1))
    shares, stages = (np.arange(parts) + 0.5) / parts, []
    for end, start in pairwise(query.calendar.dates[::-1].tolist()):
        stages += _runs(query, (end - shares * (end - start)).tolist(), parts / (end - start))
    return stages
