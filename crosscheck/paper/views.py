"""A reproduction as figures, a page, CSV files and terminal text."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich import box
from rich.table import Table
from rich.text import Text

from crosscheck.paper import judging
from crosscheck.paper.records import FAILS, HOLDS, SHARP, UNDECIDED, Plot, Study
from crosscheck.rendering import figures
from crosscheck.rendering.figures import Picture
from crosscheck.rendering.page import render
from crosscheck.rendering.spreadsheet import csv_text
from crosscheck.rendering.terminal import rendered
from crosscheck.results import status

_TONES = {HOLDS: "good", SHARP: "good", FAILS: "bad", UNDECIDED: "open"}
_OUTCOMES = {
    status.DONE: ("good", "green"),
    status.REFUTED: ("bad", "red"),
    status.INCONCLUSIVE: ("open", "yellow"),
}


def _paint(axes: Axes, plot: Plot, *, beside: bool) -> None:
    marks, dashes, styles = cycle("osD^vP"), cycle(["--", ":", "-."]), {}
    drawn: dict[str, Any] = {}
    for series in plot.series:
        if series.kind == "formula":
            if series.label not in styles:
                styles[series.label] = next(dashes)
            (drawn[series.label],) = axes.plot(
                series.x, series.y, styles[series.label], color=figures.INK, lw=0.9, zorder=3
            )
            continue
        bars = np.multiply(series.errors, judging.Z if series.kind == "sampled" else 1)
        below = np.minimum(bars, 0.9 * np.abs(series.y)) if "y" in plot.log else bars
        errors = (below, bars) if bars.any() else None
        drawn[series.label] = axes.errorbar(
            series.x, series.y, errors, marker=next(marks), lw=1, mfc="none", ms=4.5
        )
    if "x" in plot.log:
        figures.log_axis(axes.xaxis, 2)
    elif all(x.is_integer() for series in plot.series for x in series.x):
        axes.locator_params("x", integer=True)
    if "y" in plot.log:
        figures.log_axis(axes.yaxis)
    axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
    place: Any
    place, anchor = ("center left", (1.02, 0.5)) if beside else ("upper center", (0.5, -0.22))
    axes.legend(list(drawn.values()), list(drawn), fontsize=8, loc=place, bbox_to_anchor=anchor)


def picture(name: str, study: Study, formats: Sequence[str]) -> Picture:
    """The study's plots in a row, with the legend beside a single one and below several."""
    single = len(study.plots) == 1

    def paint(figure: Figure) -> None:
        panels = figure.subplots(1, len(study.plots), squeeze=False)[0]
        for axes, plot in zip(panels, study.plots, strict=True):
            _paint(axes, plot, beside=single)

    lines = max(len({series.label for series in plot.series}) for plot in study.plots)
    sampled = any(series.kind == "sampled" for plot in study.plots for series in plot.series)
    bars = f" Bars on sampled points, often smaller than the marks, are {judging.CONFIDENCE:.0%} intervals."
    caption = f"{study.title}.{bars if sampled else ''}"
    return figures.draw(name, caption, paint, formats=formats, size=(7.6, 2.9 + 0.17 * lines * (not single)))


def page(studies: Mapping[str, Study], outcome: int, pictures: Mapping[str, Picture], **context: Any) -> str:
    """The report. `outcome` is the exit status, and `context` has the rest of what the template shows."""
    counts = Counter(claim.evidence.finding for study in studies.values() for claim in study.claims)
    context |= {"tone": _OUTCOMES[outcome][0], "tones": _TONES, "confidence": f"{judging.CONFIDENCE:.0%}"}
    return render("crosscheck.paper", "reproduction.html", pictures=pictures, counts=counts, **context)


def data_csv(study: Study) -> str:
    """Every point of every plot. `error` is a standard error if `kind` is "sampled", and else a bound."""
    return csv_text(
        ["plot", "series", "kind", "x_label", "x", "y", "error"],
        (
            [plot.title, series.label, series.kind, plot.x_label, *point]
            for plot in study.plots
            for series in plot.series
            for point in zip(series.x, series.y, series.errors, strict=False)
        ),
    )


def findings_csv(studies: Mapping[str, Study]) -> str:
    """A row for each measurement of each claim."""
    return csv_text(
        ["study", "source", "statement", "finding", "documented", "measurement", "value", "low", "high"],
        (
            [name, claim.source, claim.statement, claim.evidence.finding, claim.documented, *cells]
            for name, study in studies.items()
            for claim in study.claims
            for cells in list(map(astuple, claim.evidence.measurements)) or [("",) * 4]
        ),
    )


def text(studies: Mapping[str, Study], outcome: int, summary: str) -> str:
    """The findings, and last of all the summary, for standard output."""
    table = Table("study", "claim", "measured", "finding", box=box.SIMPLE_HEAD, pad_edge=False, leading=1)
    for column in table.columns:
        column.overflow = "fold"
    for name, study in studies.items():
        for claim in study.claims:
            finding = Text(claim.evidence.finding)
            if not claim.as_documented:
                finding.append(f" (documented: {claim.documented})", "bold red")
            measured = "\n".join(map(str, claim.evidence.measurements))
            table.add_row(name, f"{claim.source}: {claim.statement}", measured, finding)
    return rendered(table, Text(summary, f"bold {_OUTCOMES[outcome][1]}"), styled=True)
