"""A result as report.html, and as a notebook shows it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from crosscheck.rendering.figures import Picture
from crosscheck.rendering.notation import Notation
from crosscheck.rendering.page import render
from crosscheck.rendering.plots import pictures
from crosscheck.rendering.table import TONES, row_table, tone
from crosscheck.results.result import LevelRecord, Result, place
from crosscheck.results.wording import UNBOUNDED
from levysde.model.problem import MANY_STEPS

_MOST_ROWS = 400
_MOST_ROWS_IN_NOTEBOOK = 12
_BAR_DECADES = 6


def _shared(result: Result, most_rows: int) -> dict[str, Any]:
    sentence = result.summary.removeprefix(f"{result.headline}: ")
    table = row_table(result, most_rows)
    return {"result": result, "tone": tone(result), "tones": TONES, "sentence": sentence, "table": table}


def _bar(size: float, full: float) -> float:
    """A length in per cent, on a logarithmic scale. An unbounded error has the full length."""
    share = min(size / full, 1)
    return round(100 * max(1 + math.log10(share) / _BAR_DECADES, 0), 1) if share > 0 else 0


def _fitted_rates(levels: Sequence[LevelRecord]) -> tuple[float, float] | None:
    """The powers of 1/M at which the corrections' mean and variance fall, by least squares."""
    data = [(level.refinement, level.mean, level.variance) for level in levels[1:]]
    if len(data) < 2 or np.min(data) <= 0 or np.max(data) >= UNBOUNDED:
        return None
    logs = np.log(data)
    mean, variance = -np.polyfit(logs[:, 0], logs[:, 1:], 1)[0]
    return mean, variance


def _level_tables(result: Result) -> list[tuple[object, ...]]:
    """For each table of levels: its name, the arrivals that M multiplies, the levels, and their rates."""
    run, steps = result.montecarlo, result.statement.steps or MANY_STEPS
    if run is None:
        return []
    both = (
        ("at the arrivals", steps, run.levels),
        ("for the limit", run.limit_arrivals or steps, run.limit_levels),
    )
    return [(name, arrivals, levels, _fitted_rates(levels)) for name, arrivals, levels in both if levels]


def _plain(result: Result) -> tuple[float, float]:
    """The plain average's largest distance from the guided estimate, and its widest band."""
    rows = result.rows + result.limit
    distance = max(abs((row.plain or 0) - (row.montecarlo or 0)) for row in rows)
    return distance, max(result.z * (row.plain_stderr or 0) + (row.plain_bias or 0) for row in rows)


def report_page(result: Result, drawn: Sequence[Picture]) -> str:
    rows, run, stated = result.rows + result.limit, result.montecarlo, result.statement
    target = result.tolerance if run or result.rothe is None else result.rothe.accuracy
    full = max([target, *(source.largest for source in result.budget if source.largest < UNBOUNDED)])
    return render(
        "crosscheck.rendering",
        "report.html",
        **_shared(result, _MOST_ROWS),
        pictures={picture.name: picture for picture in drawn},
        stated=stated,
        notation=Notation(stated, timed=bool(result.timed)),
        largest_difference=max(abs(row.difference or 0) for row in rows),
        widest_band=max(row.band or 0 for row in rows),
        plain=_plain(result),
        deciding=place(rows[result.deciding_row].step, rows[result.deciding_row].point, stated.names),
        bars=[_bar(source.largest, full) for source in result.budget],
        target=target,
        target_bar=_bar(target, full),
        decades=_BAR_DECADES,
        level_tables=_level_tables(result),
    )


def notebook_view(result: Result) -> str:
    """A fragment without a style sheet, which would restyle the whole notebook."""
    return render(
        "crosscheck.rendering",
        "notebook.html",
        **_shared(result, _MOST_ROWS_IN_NOTEBOOK),
        pictures=[picture for picture in pictures(result) if picture.name in ("solution", "differences")],
    )
