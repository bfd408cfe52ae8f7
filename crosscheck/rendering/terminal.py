"""A result as the terminal shows it."""

from rich import box
from rich.table import Table
from rich.text import Text

from crosscheck.rendering.streams import rendered
from crosscheck.rendering.table import TONES, row_table, tone
from crosscheck.results.result import Result
from crosscheck.results.wording import counted
from levysde.support.text import printable

_MOST_ROWS = 60
_COLOURS = {"good": "green", "bad": "red", "open": "yellow", "plain": "none"}
_IN_THE_BAND = ("error", "stderr", "bias")  # left to the report where a band sums them up


def result_text(result: Result, *, styled: bool = False) -> str:
    """The title, the rows, and last of all the verdict with its reasons."""
    rows = row_table(result, _MOST_ROWS)
    shown = [k for k, name in enumerate(rows.header) if not (result.verdict and name in _IN_THE_BAND)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for k in shown:
        table.add_column(rows.header[k], justify="right", overflow="fold")
    for line in rows.lines:
        colour = _COLOURS[TONES.get(line[-1], "plain")]
        table.add_row(*(Text(line[k], colour if k == len(line) - 1 else "") for k in shown))
    remarks = (
        [f"{counted(rows.left_out, 'more row')} not shown; table.csv has them all."] if rows.left_out else []
    )
    remarks += [f"Note: {note}" for note in result.notes]
    heading = [Text(printable(result.title), "bold")] if result.case.get("title") else []
    sentences = [
        *(Text(printable(remark)) for remark in remarks),
        Text(printable(result.summary), f"bold {_COLOURS[tone(result)]}"),
        *(Text(f"- {printable(paragraph)}") for paragraph in result.explanation),
    ]
    return rendered(*heading, table, *sentences, styled=styled)
