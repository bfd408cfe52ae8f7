"""Case files: TOML, as people type it, to a validated `Case`."""

import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import MISSING, fields
from os import PathLike
from pathlib import Path
from typing import Any

from levysde import limits
from levysde.case import SDE, Case
from levysde.drivers.driver import FAMILIES, Driver
from levysde.errors import CaseError, error_prefix, quote, suggestion
from levysde.support.text import printable, read_text
from levysde.support.validation import as_list

# For each table, the keys it needs and the keys it may have.
TABLES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "sde": (("coefficient", "horizon"), ("drift",)),
    "payoff": (("f",), ("lower", "upper")),
    "check": (("steps", "points"), ("compare_at", "tolerance", "confidence", "paths", "seed", "limit")),
}
# What the literature calls some keys and families. These are offered in messages, never accepted.
_OTHER_NAMES = {
    "t": "horizon",
    "maturity": "horizon",
    "a": "coefficient",
    "n": "steps",
    "b": "mean",
    "mu": "mean",
    "lambda": "intensity",
    "volatility": "sigma",
    "variancegamma": "vg",
    "normalinversegaussian": "nig",
    "temperedstable": "cgmy",
    "wiener": "brownian",
}


def load_case(path: str | PathLike[str]) -> Case:
    """Read a case file. A `CaseError` names the file, the key, the rule and the value."""
    tables = read_toml(Path(path))
    with error_prefix(f"{printable(str(path))}: "):
        return case_from_tables(tables)


def read_toml(path: Path) -> dict[str, Any]:
    with error_prefix(f"{printable(str(path))}: "):
        text = read_text(path, limits.FILE_BYTES)
        try:
            return tomllib.loads(text.replace("\u00a0", " "))  # text copied from a page has no-break spaces
        except RecursionError:
            raise CaseError(
                "has lists nested too deeply to be a case. Check that it is the right file."
            ) from None
        except ValueError as error:
            place = re.search(r"at line (\d+)", str(error))
            line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
            raise CaseError(
                f"is not valid TOML: {printable(str(error))}{f', in {quote(line)}' if line else ''}. "
                'Each line is key = value, with formulas and words in straight quotes ("), numbers '
                "like 0.5, and true or false."
            ) from None


def case_from_tables(tables: Mapping[str, Any]) -> Case:
    """The case that a file with these tables describes; the inverse of `Case.to_tables`."""
    top = checked_keys("", tables, ("driver", *TABLES), ("title",))
    drivers = [_driver(f"driver[{k}]", table) for k, table in enumerate(as_list(top["driver"]))]
    sde, payoff, check = (checked_keys(name, top[name], *keys) for name, keys in TABLES.items())
    return Case(SDE(drivers, **sde), payoff.pop("f"), **payoff, **check, title=top.get("title", ""))


def _driver(name: str, table: object) -> Driver:
    entries = _entries(name, table)
    word = next((value for key, value in entries.items() if key.strip().lower() == "family"), None)
    if word is None:
        known = {entry.name for family in FAMILIES.values() for entry in fields(family)}
        checked_keys(name, entries, (), ("family", *sorted(known)))
        raise CaseError(f"{name}.family is missing. The choices are {', '.join(FAMILIES)}.")
    family = FAMILIES.get(str(word).strip().lower())
    if family is None:
        hint = suggestion(_meant(str(word), FAMILIES), FAMILIES)
        raise CaseError(f"{name}.family must be a known family, not {quote(word)}. {hint}")
    needed = [entry.name for entry in fields(family) if entry.default is MISSING]
    optional = [entry.name for entry in fields(family) if entry.default is not MISSING]
    values = checked_keys(name, entries, ("family", *needed), optional)
    del values["family"]
    with error_prefix(f"{name}."):
        return family(**values)


def _entries(name: str, table: object) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        header = "[[driver]]" if name.startswith("driver") else f"[{name}]"
        raise CaseError(f"{name} must be a table, under the heading {header}, not {quote(table)}.")
    return table


def _meant(word: str, choices: Collection[str]) -> str:
    """The choice for which `word` is a well-known other name, or else the word itself."""
    other = _OTHER_NAMES.get(re.sub(r"[\W_]", "", word.lower()), word)
    return other if other in choices else word


def _hint(key: str, choices: Collection[str]) -> str:
    for home, (needed, optional) in TABLES.items():
        if key.lower() in (*needed, *optional):
            return f"It belongs under [{home}]."
    if key.lower() == "title":
        return "It belongs at the top of the file, before any heading."
    return suggestion(_meant(key, choices), choices)


def checked_keys(name: str, table: object, needed: Sequence[str], optional: Sequence[str]) -> dict[str, Any]:
    """A table's entries under their proper keys, whatever the letter case; none unknown, none missing."""
    prefix = f"{name}." if name else ""
    proper = {key.lower(): key for key in (*needed, *optional)}
    values = {}
    for typed, value in _entries(name, table).items():
        key = typed if typed in proper.values() else proper.get(typed.strip().lower())
        if key is None:
            raise CaseError(
                f"{prefix}{printable(typed[:80])} is not a known key. {_hint(typed, proper.values())}"
            )
        if key in values:
            raise CaseError(f"{prefix}{key} is given twice, in different letter case. Keep one.")
        values[key] = value
    for key in needed:
        if key not in values:
            raise CaseError(f"{prefix}{key} is missing. {name or 'The file'} needs {', '.join(needed)}.")
    return values
