"""The keys of a table, as people type them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import MISSING, fields
from typing import Any

from levysde.errors import CaseError, quote, suggestion
from levysde.support.text import printable


def entries_of(name: str, table: object) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        header = f"[[{name.partition('[')[0]}]]" if name.endswith("]") else f"[{name}]"
        raise CaseError(f"{name} must be a table, under the heading {header}, not {quote(table)}.")
    return table


def keys_of(record: Any) -> tuple[list[str], list[str]]:
    """The fields that a dataclass needs, and those that it may have."""
    needed = [entry.name for entry in fields(record) if entry.default is MISSING]
    return needed, [entry.name for entry in fields(record) if entry.name not in needed]


def known_keys(
    name: str,
    table: object,
    needed: Sequence[str],
    optional: Sequence[str],
    hint: Callable[[str, Collection[str]], str] = suggestion,
) -> dict[str, Any]:
    """A table's entries under their proper keys, whatever the letter case; none unknown, none missing."""
    prefix = f"{name}." if name else ""
    proper = {key.lower(): key for key in (*needed, *optional)}
    values = {}
    for typed, value in entries_of(name, table).items():
        key = typed if typed in proper.values() else proper.get(typed.strip().lower())
        if key is None:
            raise CaseError(
                f"{prefix}{printable(typed[:80])} is not a known key. {hint(typed, proper.values())}"
            )
        if key in values:
            raise CaseError(f"{prefix}{key} is given twice, in different letter case. Keep one.")
        values[key] = value
    for key in needed:
        if key not in values:
            raise CaseError(f"{prefix}{key} is missing. {name or 'The file'} needs {', '.join(needed)}.")
    return values
