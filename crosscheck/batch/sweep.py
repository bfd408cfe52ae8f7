"""Keys such as "driver.0.sigma": reading them from a study, and setting them in a case's tables."""

import copy
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from levysde.casefile import with_parameters
from levysde.errors import CaseError, quote, suggestion
from levysde.formula.quantity import stated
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
        if canonical(key) in map(canonical, sweep):
            raise CaseError(f"sweep: {quote(key)} is given twice. Keep one.")
        sweep[key] = list({as_json(value): value for value in stated(as_list(entry))}.values())
        if not sweep[key]:
            raise CaseError(f"sweep: {quote(key)} must list at least one value, not [].")
    return sweep


def canonical(key: str) -> str:
    """The key in lower case, except for the name of a parameter or a mark, whose letter case matters."""
    parts = key.split(".")
    return ".".join(part if _is_users(parts, k) else part.lower() for k, part in enumerate(parts))


def _is_users(parts: list[str], k: int) -> bool:
    """Whether that part of a key is a name which the user chose."""
    above = [part.lower() for part in parts[:k] if not part.isdecimal()]
    return above in (["parameters"], ["jump", "marks"])


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _plain(value: Any) -> object:
    """An array in full, which `str` would round and shorten; a date as text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def as_json(value: object) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False, default=_plain)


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
    heading, top = parts[0].lower(), _place(tables, parts[0], key)
    if heading == "parameters" and parts[1:]:
        tables[top] = with_parameters(tables.get(top, {}), {key.partition(".")[2]: value})
        return
    if heading in ("driver", "jump") and parts[1:]:
        tables[top] = entries = as_list(tables.get(top, []))
        if not entries:
            raise CaseError(
                f"{quote(key)} needs a [[{heading}]], and the case has none. Add one to its file."
            )
        if len(entries) == 1 and not parts[1].isdecimal():
            parts.insert(1, "0")
    holder: Any = tables
    for k, part in enumerate(parts):
        place = _mark(holder, part, key) if _is_users(parts, k) else _place(holder, part, key)
        if k == len(parts) - 1:
            holder[place] = value
        else:
            holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]


def _mark(marks: object, name: str, key: str) -> str:
    known = marks if isinstance(marks, dict) else {}
    if name not in known:
        hint = suggestion(name, known) if known else "Give it a law in the case file first."
        raise CaseError(f"{quote(key)} names the mark {quote(name)}, which that jump does not have. {hint}")
    return name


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
