"""Text and tables for the terminal, and a result as it is shown there."""

import io
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from crosscheck.rendering.table import TONES, row_table, tone
from crosscheck.results.result import Result
from crosscheck.results.wording import counted
from levysde.support.text import printable

_LOG_WIDTH = 120
_MOST_ROWS = 60
_COLOURS = {"good": "green", "bad": "red", "open": "yellow", "plain": "none"}
_IN_THE_BAND = ("error", "stderr", "bias", "plain band")  # left to the report where a band sums them up


def rendered(*items: RenderableType, styled: bool = False) -> str:
    """Rich's layout of the items, in which no text is markup. If `styled`, it suits standard output."""

    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # Rich draws its rules in ASCII if it must
    buffer = io.TextIOWrapper(io.BytesIO(), encoding, errors="backslashreplace")
    terminal = styled and sys.stdout is not None and sys.stdout.isatty()
    console = Console(
        file=buffer,
        force_terminal=terminal,
        force_jupyter=False,
        width=None if terminal else _LOG_WIDTH,
        markup=False,
        emoji=False,
        highlight=False,
    )
    for item in items:  # a log keeps lines whole
        console.print(item, soft_wrap=not terminal and isinstance(item, str | Text))
    buffer.seek(0)
    return "".join(line.rstrip() + "\n" for line in buffer)


def text_table(words: list[str], numbers: list[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    """Columns of words, set left, and then columns of numbers, set right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in (*words, *numbers):
        table.add_column(heading, justify="right" if heading in numbers else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def _colour(cell: str) -> str:
    return _COLOURS[TONES.get(cell, "plain")]


def result_text(result: Result, *, styled: bool = False) -> str:
    """The title, the rows, and last of all the verdict with its reasons."""
    rows = row_table(result, _MOST_ROWS)
    shown = [
        k for k, name in enumerate(rows.header) if k < 2 or not (result.verdict and name in _IN_THE_BAND)
    ]
    lines = [[*map(Text, line[:-1]), Text(line[-1], _colour(line[-1]))] for line in rows.lines]
    table = text_table([], [rows.header[k] for k in shown], ([line[k] for k in shown] for line in lines))
    remarks = [f"Note: {note}" for note in result.notes]
    if rows.left_out:
        remarks.insert(0, f"{counted(rows.left_out, 'more row')} not shown; table.csv has them all.")
    heading = [Text(printable(result.title), "bold")] if result.case.get("title") else []
    sentences = [
        *(Text(printable(remark)) for remark in remarks),
        Text(printable(result.summary), f"bold {_COLOURS[tone(result)]}"),
        *(Text(f"- {printable(paragraph)}") for paragraph in result.explanation),
    ]
    return rendered(*heading, table, *sentences, styled=styled)
