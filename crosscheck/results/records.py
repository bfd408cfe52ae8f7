"""Frozen dataclasses to strict JSON and back. A stored record states the version of its `format`.

msgspec reads the text and checks it against the annotations. The slower `json` writes it, and reads what
msgspec refuses: it keeps the lone surrogates that stand for the undecodable bytes of a file's name.
"""

import json
import math
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, TypeVar

import msgspec

from levysde.errors import CaseError
from levysde.support.text import printable

T = TypeVar("T")


def encode(value: Any) -> Any:
    """Plain lists and dictionaries, without the fields that are None, which msgspec would write."""
    if isinstance(value, float | int | str):
        return value
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if is_dataclass(value):
        value = {name: item for name, item in vars(value).items() if item is not None}
    return {key: encode(item) for key, item in value.items()} if isinstance(value, dict) else value


def to_json(document: dict[str, Any]) -> str:
    """Strict JSON with a line for each key and for each record in a list, so that files diff well."""
    compact = json.JSONEncoder(allow_nan=False).encode

    def text(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n  " + ",\n  ".join(map(compact, value)) + "\n ]"
        return compact(value)

    return "{\n" + ",\n".join(f" {compact(key)}: {text(value)}" for key, value in document.items()) + "\n}\n"


def _finite(text: str) -> float | str:
    """A number that is not finite stays text, so that it is refused under its key."""
    return number if math.isfinite(number := float(text)) else text


def _loads(text: str | bytes) -> Any:
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, UnicodeError):
        return json.loads(text, parse_float=_finite, parse_constant=str)


def parse(text: str | bytes, noun: str, latest: int) -> dict[str, Any] | None:
    """A stored record's keys, or None if it is no record. A format after the `latest` is refused."""
    try:
        data = _loads(text)
    except (ValueError, RecursionError):
        return None
    version = data.get("format") if isinstance(data, dict) else None
    if type(version) is not int or version < 1:
        return None
    if version > latest:
        raise CaseError(
            f"has {noun} format {version}, and this release reads up to {latest}. Upgrade levy-crosscheck."
        )
    return data


def load(
    record: type[T], text: str | bytes, noun: str, latest: int, check: Callable[[T], None], advice: str
) -> T:
    """The record that is stored as this text. Keys added by a later release are passed over.

    `check` raises a `CaseError` if the fields do not fit together, and `advice` says what to do about damage.
    Messages have no subject, so that the caller can put the file's name in front.
    """
    if (data := parse(text, noun, latest)) is None:
        raise CaseError(f"has been damaged, or is not a {noun} that this release can read. {advice}")
    try:
        check(loaded := msgspec.convert(data, record))
    except (msgspec.ValidationError, ValueError) as error:
        raise CaseError(f"has been damaged: {printable(str(error).replace('`$.', '`'))}. {advice}") from None
    return loaded
