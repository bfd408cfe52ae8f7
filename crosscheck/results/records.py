"""Frozen dataclasses to strict JSON and back, guided by their annotations."""

import json
import math
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

from levysde.errors import CaseError, quote

T = TypeVar("T")


def encode(value: Any) -> Any:
    """Plain lists and dictionaries, without the fields that are None."""
    if isinstance(value, float | int | str):
        return value
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if is_dataclass(value):
        return {name: encode(item) for name, item in vars(value).items() if item is not None}
    return value


def to_json(document: dict[str, Any]) -> str:
    """Strict JSON with a line for each key and for each record in a list, so that files diff well."""
    compact = json.JSONEncoder(allow_nan=False).encode

    def text(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n  " + ",\n  ".join(map(compact, value)) + "\n ]"
        return compact(value)

    return "{\n" + ",\n".join(f" {compact(key)}: {text(value)}" for key, value in document.items()) + "\n}\n"


@cache
def _annotations(record: type) -> dict[str, Any]:
    return get_type_hints(record)


def decode(record: type[T], data: Any, place: str = "") -> T:
    """The record that `encode` made `data` from. Keys added by a later release are passed over."""
    if not isinstance(data, dict):
        raise _unexpected(place, data)
    values, kinds = {}, _annotations(cast(type, record))
    for entry in fields(record):  # type: ignore[arg-type]
        key = f"{place}.{entry.name}".lstrip(".")
        if entry.name in data:
            values[entry.name] = _value(kinds[entry.name], data[entry.name], key)
        elif entry.default is MISSING:
            raise CaseError(f"{key} is missing")
    return record(**values)


def _value(kind: Any, data: Any, place: str) -> Any:
    if kind is float and type(data) in (int, float) and abs(data) < 1e308 and math.isfinite(data):
        return float(data)
    if kind is Any or (kind is not float and type(data) is kind):
        return data
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (other,) = (argument for argument in arguments if argument is not NoneType)
        return None if data is None else _value(other, data, place)
    if origin is Literal and data in arguments:
        return data
    if origin is tuple and isinstance(data, list):
        return tuple(_value(arguments[0], item, f"{place}[{k}]") for k, item in enumerate(data))
    if origin is dict and isinstance(data, dict):
        return {key: _value(arguments[1], item, f"{place}.{key}") for key, item in data.items()}
    if isinstance(kind, type) and is_dataclass(kind):
        return decode(kind, data, place)
    raise _unexpected(place, data)


def _unexpected(place: str, data: Any) -> CaseError:
    return CaseError(f"{place or 'the whole'} cannot be {quote(data)}")
