"""Keys such as "driver.0.sigma": reading them from a study, and setting them in a case's tables."""

import copy
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from levysde.errors import CaseError, quote
from levysde.support.validation import as_list


def read_sweep(table: object) -> dict[str, list[Any]]:
    """The distinct values of each key. A key may be quoted or not, and `driver[0]` is `driver.0`."""
    if not isinstance(table, Mapping):
        raise CaseError(f"sweep must be a table, under the heading [sweep], not {quote(table)}.")
    sweep: dict[str, list[Any]] = {}
    for typed, entry in _leaves(table):
        key = ".".join(part.strip() for part in re.sub(r"\[(\d+)\]", r".\1", typed).split("."))
        if key.lower() in ("cases", "study_confidence"):
            raise CaseError(f"{key} is not a key of a case. Move it above the heading [sweep].")
        if key.lower() in map(str.lower, sweep):
            raise CaseError(f"sweep: {quote(key)} is given twice. Keep one.")
        sweep[key] = list({as_json(value): value for value in as_list(entry)}.values())
        if not sweep[key]:
            raise CaseError(f"sweep: {quote(key)} must list at least one value, not [].")
    return sweep


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def as_json(value: object) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False, default=str)


def digest(value: object) -> str:
    return hashlib.sha256(as_json(value).encode(errors="backslashreplace")).hexdigest()


def as_text(value: object) -> str:
    """A swept value, for people to read."""
    return value if isinstance(value, str) else as_json(value)


def with_settings(tables: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a case's tables with these keys set. A whole table is set before the keys inside it."""
    changed = copy.deepcopy(dict(tables))
    for key in sorted(settings, key=lambda key: key.count(".")):
        _set(changed, key, copy.deepcopy(settings[key]))
    return changed


def _set(tables: dict[str, Any], key: str, value: object) -> None:
    parts = key.split(".")
    if parts[0].lower() == "driver":
        place = _place(tables, "driver", key)
        tables[place] = drivers = as_list(tables.get(place, []))
        if len(drivers) == 1 and parts[1:] and not parts[1].isdecimal():
            parts.insert(1, "0")
    holder: Any = tables
    for part in parts[:-1]:
        place = _place(holder, part, key)
        holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
    holder[_place(holder, parts[-1], key)] = value


def _place(holder: object, part: str, key: str) -> Any:
    """The index, or the key as this table spells it, that one part of a swept key stands for."""
    if isinstance(holder, dict):
        return next((typed for typed in holder if typed.strip().lower() == part.lower()), part)
    if not isinstance(holder, list):
        raise CaseError(f"{quote(key)} leads into the single value {quote(holder)}. Shorten the key.")
    if part not in map(str, range(len(holder))):
        raise CaseError(
            f"{quote(key)} must pick an entry by its number, counting from 0 to {len(holder) - 1}, "
            f"not by {quote(part)}."
        )
    return int(part)
