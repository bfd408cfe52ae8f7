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
    """The text of table.csv: the filled fields of each row, the limit's with the step "limit".

    The states' columns have their names, unless one of those could be taken for another column's.
    """
    rows, states = result.rows + result.limit, list(result.statement.names)
    names = [entry.name for entry in fields(Row)[2:] if getattr(rows[0], entry.name) is not None]
    if {"step", "value", "error", *names} & set(states):
        states = state_names(len(states))
    return csv_text(
        ["step", *states, *names],
        ([row.step or "limit", *row.point, *(getattr(row, name) for name in names)] for row in rows),
    )
