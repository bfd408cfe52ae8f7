"""Numbers that are stated as formulas of the parameters, and the parameters themselves."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, Self, TypeVar

from levysde import limits
from levysde.errors import CaseError, error_prefix, quote
from levysde.formula.parser import names_in, parse
from levysde.formula.scope import Scope
from levysde.formula.tree import number
from levysde.support.text import printable
from levysde.support.validation import REAL, Range, as_list, is_list, plain_number

T = TypeVar("T")


class Quantity(float):
    """A number that remembers its formula, so that a case is stored and shown as it was stated."""

    text: str

    def __new__(cls, value: float, text: str = "") -> Self:
        quantity = super().__new__(cls, value)
        quantity.text = text
        return quantity


def resolved(key: str, value: object, parameters: Mapping[str, float]) -> Any:
    """The value with each formula in it worked out. Anything else is left for the key's own check."""
    if is_list(value):
        return [resolved(f"{key}[{k}]", item, parameters) for k, item in enumerate(as_list(value))]
    text = value.text if isinstance(value, Quantity) else value
    if not isinstance(text, str) or plain_number(text) is not None or ("," in text and "(" not in text):
        return value
    read = {name: number(parameters[name]) for name in names_in(text) & parameters.keys()}
    own = dict.fromkeys(parameters, number(0)) | read  # the others serve the hint at a misspelt name
    with error_prefix(f"{key} must be a number or a formula of the parameters, but {quote(text)} "):
        return Quantity(parse(text, {}, own).value, text.strip())


def built(record: type[T], values: Mapping[str, object], parameters: Mapping[str, float]) -> T:
    """A driver or a law from its keys. One that is checked by a function of its own may be a word."""
    checks = {entry.name: entry.metadata.get("check", REAL) for entry in fields(record)}  # type: ignore[arg-type]

    def read(key: str, value: object) -> object:
        with suppress(*(() if isinstance(checks[key], Range) or is_list(value) else (CaseError,))):
            return resolved(key, value, parameters)
        return value

    return record(**{key: read(key, value) for key, value in values.items()})


def rebuilt(record: T, parameters: Mapping[str, float]) -> T:
    """A driver or a law with the numbers that were stated as formulas worked out afresh."""
    values = {entry.name: getattr(record, entry.name) for entry in fields(record)}  # type: ignore[arg-type]
    formulas = any(isinstance(item, Quantity) for value in values.values() for item in as_list(value))
    return built(type(record), values, parameters) if formulas else record


def stated(value: Any) -> Any:
    """The inverse of `resolved`, in values that JSON can hold."""
    if isinstance(value, tuple | list):
        return [stated(item) for item in value]
    if isinstance(value, dict):
        return {key: stated(item) for key, item in value.items()}
    if isinstance(value, Quantity):
        return value.text
    return str(value) if value in (float("inf"), -float("inf")) else value


def read_parameters(table: object, states: int = 0) -> dict[str, float]:
    """The parameters' values, in the order given. Each may be a formula of the others."""
    if not isinstance(table, Mapping):
        raise CaseError(f"parameters must be a table, under the heading [parameters], not {quote(table)}.")
    if len(table) > limits.PARAMETERS:
        raise CaseError(f"parameters has {len(table):,} entries; the limit is {limits.PARAMETERS:,}.")
    scope, given = Scope(states), {}
    for typed, value in table.items():
        name = scope.new_name(f"parameters.{printable(str(typed)[:80])}", typed)
        given[name], scope = value, replace(scope, parameters={**scope.parameters, name: 0.0})
    needs = {name: names_in(str(stated(value))) & given.keys() for name, value in given.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise CaseError(
            f"parameters.{circle[0]} is defined in a circle: {' needs '.join(circle)}. "
            "Give one of them a number."
        ) from None
    values = dict.fromkeys(given, 0.0)
    for name in order:
        values[name] = REAL(f"parameters.{name}", resolved(f"parameters.{name}", given[name], values))
    return values
