"""Functions of the state: formulas from a case file, or a user's own Python functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from levysde.errors import CaseError, error_prefix, quote
from levysde.formula import tree
from levysde.formula.parser import parse
from levysde.support.arrays import Array

FunctionLike: TypeAlias = str | float | Callable[..., Any]


class Function(ABC):
    """A real function of the state, called with one array per state. `key` names it in messages."""

    key: str
    text: str

    @abstractmethod
    def _values(self, y: list[Array]) -> ArrayLike: ...

    @abstractmethod
    def derivative(self, index: int = 0) -> "Function":
        """The partial derivative in one state, away from kinks and jumps."""

    @property
    def constant(self) -> float | None:
        """The value, if it is known not to depend on the state."""
        return None

    def switches(self) -> list["Function"]:
        """Functions at whose zeros this one may not be smooth."""
        return []

    def __call__(self, *y: ArrayLike) -> Array:
        """The values, with NaN or infinity where the function is undefined."""
        states = list(np.broadcast_arrays(*[np.asarray(part, dtype=float) for part in y]))
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self._values(states), dtype=float), states[0].shape)

    def finite(self, *y: ArrayLike) -> Array:
        """The values; a `CaseError` names the place if one is NaN or infinite."""
        values = self(*y)
        bad = ~np.isfinite(values)
        if bad.any():
            place = [float(part[bad][0]) for part in np.broadcast_arrays(*y)]
            fault = "is undefined (NaN)" if np.isnan(values[bad][0]) else "overflows"
            raise CaseError(
                f"{self.key} = {quote(self.text)} {fault} at {describe_state(place)}, which the process or "
                "its Euler steps can reach. Define it there, for example with max(y, 0) under a root or "
                "min(..., cap) around a fast-growing term."
            )
        return values

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.text!r})"


def describe_state(state: ArrayLike) -> str:
    parts = [f"{part:.6g}" for part in np.ravel(state)]
    return f"y = {parts[0]}" if len(parts) == 1 else f"y = ({', '.join(parts)})"


def state_names(states: int) -> list[str]:
    return ["y"] if states == 1 else [f"y{k + 1}" for k in range(states)]


class Expression(Function):
    """A formula in `y` (or `y1`, `y2`, ...), parsed against a whitelist and never executed.

    >>> float(Expression("1 + 0.5*sin(y)").derivative()(0.0))
    0.5
    """

    def __init__(
        self,
        text: str,
        states: int = 1,
        *,
        key: str = "expression",
        variables: Mapping[str, int] | None = None,
    ) -> None:
        if variables is None:
            variables = {name: k for k, name in enumerate(state_names(states))} | {"y1": 0}
        self.key, self.text = key, text.strip()
        with error_prefix(f"{key} = {quote(text)} "):
            self.tree = parse(text, variables)

    def _derived(self, node: tree.Node, text: str) -> "Expression":
        derived = object.__new__(Expression)
        derived.key, derived.text, derived.tree = self.key, text, node
        return derived

    def _values(self, y: list[Array]) -> ArrayLike:
        return tree.evaluate(self.tree, y)

    def derivative(self, index: int = 0) -> "Expression":
        return self._derived(tree.differentiate(self.tree, index), f"derivative of {self.text}")

    @property
    def constant(self) -> float | None:
        return self.tree.value if self.tree.op == "number" else None

    def switches(self) -> list[Function]:
        return [self._derived(node, f"part of {self.text}") for node in tree.switches(self.tree)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.tree == other.tree

    def __hash__(self) -> int:
        return hash(self.tree)


class PythonFunction(Function):
    """A user's function. It is given whole arrays if it takes them, and single numbers if not."""

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        self.function, self.key = function, key
        self.text = f"<Python function {getattr(function, '__name__', type(function).__name__)}>"

    def _values(self, y: list[Array]) -> ArrayLike:
        try:
            values = np.asarray(self.function(*[part.copy() for part in y]), dtype=float)
            if values.shape == y[0].shape:
                return values
        except (TypeError, ValueError, ArithmeticError):
            pass
        return np.vectorize(self._one_value, otypes=[float])(*y)

    def _one_value(self, *y: float) -> float:
        try:
            value = self.function(*map(float, y))
            return np.nan if isinstance(value, complex) else float(value)
        except OverflowError:
            return np.inf
        except (ValueError, ZeroDivisionError):
            return np.nan
        except TypeError as error:
            raise CaseError(
                f"{self.key} must take {len(y)} number(s), one per state, and return one number: {error}."
            ) from error

    def derivative(self, index: int = 0) -> Function:
        def central_difference(*y: Array) -> Array:
            step = 1e-6 * (np.abs(y[index]) + 1e-3)
            up, down = ([*y[:index], y[index] + move, *y[index + 1 :]] for move in (step, -step))
            return (self(*up) - self(*down)) / (2 * step)

        return PythonFunction(central_difference, self.key)


def as_function(value: object, states: int, key: str) -> Function:
    """A formula, a number or a Python function as a `Function` of that many states."""
    if isinstance(value, PythonFunction):
        return PythonFunction(value.function, key)
    if isinstance(value, Expression):
        return Expression(value.text, states, key=key)
    if isinstance(value, str):
        return Expression(value, states, key=key)
    if isinstance(value, Real) and not isinstance(value, bool):
        return Expression(quote(value if isinstance(value, int) else float(value)), states, key=key)
    if callable(value):
        return PythonFunction(value, key)
    raise CaseError(
        f'{key} must be a formula in quotes, such as "1 + y**2", or a number, not {quote(value)}.'
    )
