"""CSV files, in which numbers keep every digit and text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import fields

from crosscheck.results.result import Result, Row
from levysde.formula.expression import state_names
from levysde.support.text import printable


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_cell, row) for row in (header, *rows))
    return buffer.getvalue()


def table_csv(result: Result) -> str:
    """The text of table.csv: the filled fields of each row, the limit's with the step "limit"."""
    first = result.rows[0]
    names = [entry.name for entry in fields(Row)[2:] if getattr(first, entry.name) is not None]
    return csv_text(
        ["step", *state_names(len(first.point)), *names],
        (
            [row.step or "limit", *row.point, *(getattr(row, name) for name in names)]
            for row in result.rows + result.limit
        ),
    )
