"""The plot of a guide's residual along each state, which shows where a solution is wrong."""

import numpy as np
from matplotlib.axes import Axes

from crosscheck.rendering.figures import COLOURS, GREY, INK, PALE, axis_name, log_axis
from crosscheck.results.result import MonteCarloRun, ResidualRecord, Result, evenly
from crosscheck.results.wording import UNBOUNDED

CAPTION = (
    "The size of the residual, summed over the steps or over time: the most by which a path that stayed at "
    "a state would move the estimate. A solution is wrong where it is large, and that counts as much as "
    "paths go there. Nearly all paths are in the shaded range, and triangles mark the points."
)

_USUAL, _SHOWN = 1e-3, 1e-7  # of the chance, beyond each end of the shaded range and of the plot
_WIDEST = 2  # times the shaded range, that the plot reaches beyond it; a power tail would have no end
_DECADES = 12  # of the axis, below its top
_MOST_POINTS = 64


def _range(record: ResidualRecord, share: float) -> tuple[float, float]:
    """The cells that leave out at most that share of the chance at each end."""
    chances = np.array(record.chances)
    first, last = (int(np.argmax(x.cumsum() > share * chances.sum())) for x in (chances, chances[::-1]))
    return record.edges[first], record.edges[-1 - last]


def _limits(records: list[ResidualRecord]) -> tuple[float, float]:
    """They always take in the cell that adds most to the estimate."""
    ends = []
    for record in records:
        (low, high), worst = _range(record, _USUAL), int(np.argmax(np.multiply(record.sizes, record.chances)))
        ends += np.clip(
            _range(record, _SHOWN), low - _WIDEST * (high - low), high + _WIDEST * (high - low)
        ).tolist()
        ends += record.edges[worst : worst + 2]
    return min(ends), max(ends)


def paint(result: Result, run: MonteCarloRun, panels: list[Axes]) -> None:
    both = ("steps", run.residual, COLOURS[0]), ("limit", run.limit_residual, COLOURS[1])
    parts, heights = (
        [(name, records, colour) for name, records, colour in both if records],
        [result.tolerance],
    )
    for k, axes in enumerate(panels):
        low, high = _limits([records[k] for _, records, _ in parts])
        axes.axvspan(*_range(parts[0][1][k], _USUAL), color=PALE, linewidth=0)
        for name, records, colour in parts:
            edges, sizes = np.array(records[k].edges), np.array(records[k].sizes)
            shown = (edges[1:] > low) & (edges[:-1] < high) & (sizes > 0) & (sizes < UNBOUNDED)
            axes.plot(
                edges.repeat(2)[1:-1],
                np.where(shown, sizes, np.nan).repeat(2),
                color=colour,
                linewidth=1,
                label=name,
            )
            heights += sizes[shown].tolist()
        axes.axhline(result.tolerance, color=GREY, linewidth=0.7, linestyle="--", label="tolerance")
        x = np.array(result.points)[evenly(len(result.points), _MOST_POINTS), k]
        axes.plot(x, 0 * x + 0.03, "^", color=INK, transform=axes.get_xaxis_transform())
        axes.set(xlabel=axis_name(result, k), xlim=(low, high))
    for axes in panels:
        log_axis(axes.yaxis)
    panels[0].set(
        ylabel="residual", ylim=(max(min(heights), max(heights) / 10**_DECADES) / 5, 3 * max(heights))
    )
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1.01, 1))
