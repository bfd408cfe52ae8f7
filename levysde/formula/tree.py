"""Expression trees: their values and their derivatives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from levysde.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on `args`. Leaves are "number" and "variable" (whose `value` is its index)."""

    op: str
    args: tuple["Node", ...] = ()
    value: float = 0.0

    def walk(self) -> Iterator["Node"]:
        """Each part once, after its own arguments. Derivatives share parts and are deep, so no recursion."""
        seen, stack = set(), [self]
        while stack:
            waiting = [arg for arg in stack[-1].args if id(arg) not in seen]
            if waiting:
                stack.extend(reversed(waiting))
            elif id(node := stack.pop()) not in seen:
                seen.add(id(node))
                yield node

    @cached_property
    def program(self) -> tuple["Instruction", ...]:
        """The parts in the order of their evaluation, with equal ones merged."""
        slots: dict[Instruction, int] = {}
        slot_of: dict[int, int] = {}
        for node in self.walk():
            instruction = Instruction(node.op, tuple(slot_of[id(arg)] for arg in node.args), node.value)
            slot_of[id(node)] = slots.setdefault(instruction, len(slots))
        return tuple(slots)

    @cached_property
    def last_use(self) -> dict[int, int]:
        """For each instruction of the program, the last one that needs its result."""
        return {arg: slot for slot, step in enumerate(self.program) for arg in step.args}

    def __add__(self, other: "Node") -> "Node":
        return Node("+", (self, other))

    def __sub__(self, other: "Node") -> "Node":
        return Node("-", (self, other))

    def __mul__(self, other: "Node") -> "Node":
        return Node("*", (self, other))

    def __truediv__(self, other: "Node") -> "Node":
        return Node("/", (self, other))

    def __neg__(self) -> "Node":
        return Node("neg", (self,))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.op == other.op and self.program == other.program

    def __hash__(self) -> int:
        return hash(self.program)


class Instruction(NamedTuple):
    """A node whose arguments are the results of earlier instructions."""

    op: str
    args: tuple[int, ...]
    value: float


def _comparison(compare: np.ufunc) -> Callable[[Array, Array], Array]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _power(base: Array, exponent: Array) -> Array:
    if np.ndim(exponent) == 0 and exponent != 0 and not np.isnan(exponent):
        return np.power(base, exponent)
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))


# Every operation passes NaN on, so that an undefined value is reported and never hidden.
COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": _power,
    "neg": np.negative,
    # No formula has these two. A program of several results does, and chooses with no regard for NaN.
    "tuple": lambda *results: results,
    "if_less": lambda a, b, yes, no: np.where(a < b, yes, no),
    **COMPARISONS,
    **FUNCTIONS,
}


def number(value: float) -> Node:
    return Node("number", value=float(value))


ZERO, ONE, TWO = number(0), number(1), number(2)


def apply(op: str, *args: Node) -> Node:
    """The node for an operation, worked out at once when all its arguments are numbers."""
    node = Node(op, args)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(float(_OPERATIONS[op](*(np.float64(arg.value) for arg in args))))
    return node


def substitute(node: Node, variables: Sequence[Node] | Mapping[int, Node]) -> Node:
    """The tree with those trees in place of its variables."""
    copies: dict[int, Node] = {}
    for part in node.walk():
        args = tuple(copies[id(arg)] for arg in part.args)
        copies[id(part)] = (
            variables[int(part.value)] if part.op == "variable" else Node(part.op, args, part.value)
        )
    return copies[id(node)]


def with_values(node: Node, values: Mapping[int, float]) -> Node:
    """The tree with numbers in place of some variables, and whatever they decide worked out."""
    copies: dict[int, Node] = {}
    for part in node.walk():
        args = [copies[id(arg)] for arg in part.args]
        if part.op == "variable" and part.value in values:
            copies[id(part)] = number(values[int(part.value)])
        elif part.op == "where" and args[0].op == "number" and not np.isnan(args[0].value):
            copies[id(part)] = args[1 if args[0].value else 2]
        else:
            copies[id(part)] = apply(part.op, *args) if args else part
    return copies[id(node)]


def evaluate(
    node: Node, variables: Sequence[Any] | Mapping[int, Any], functions: Sequence[Callable[..., Any]] = ()
) -> Any:
    """The tree's value. A node "call" applies the one of the `functions` whose index is its `value`."""
    last_use = node.last_use
    results: list[Any] = []
    for slot, (op, args, value) in enumerate(node.program):
        if args:
            operation = functions[int(value)] if op == "call" else _OPERATIONS[op]
            results.append(operation(*[results[arg] for arg in args]))
        else:
            results.append(np.float64(value) if op == "number" else variables[int(value)])
        for arg in args:
            if last_use[arg] == slot:
                results[arg] = None
    return results[-1]


def poles(node: Node) -> list[Node]:
    """Subexpressions at whose zeros the whole may be infinite."""
    found = []
    for part in node.walk():
        if part.op == "log" or (part.op == "**" and not _is_nonnegative(part.args[1])):
            found.append(part.args[0])
        elif part.op == "tan":
            found.append(apply("cos", *part.args))
        elif part.op == "/":
            found.append(part.args[1])
    return [part for part in dict.fromkeys(found) if part.op != "number"]


def switches(node: Node) -> list[Node]:
    """Subexpressions at whose zeros the whole may have a kink, a jump or a singularity."""
    found = []
    for part in node.walk():
        if part.op in ("min", "max", *COMPARISONS):
            found.append(apply("-", *part.args))
        elif part.op in ("abs", "sqrt") or (part.op == "**" and not _is_natural(part.args[1])):
            found.append(part.args[0])
    return [part for part in dict.fromkeys([*found, *poles(node)]) if part.op != "number"]


def _is_nonnegative(node: Node) -> bool:
    return node.op == "number" and node.value >= 0


def _is_natural(node: Node) -> bool:
    return _is_nonnegative(node) and node.value.is_integer()


def _times(a: Node, b: Node) -> Node:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else apply("*", a, b)


def _plus(a: Node, b: Node) -> Node:
    return b if a == ZERO else a if b == ZERO else apply("+", a, b)


def _partials(node: Node) -> tuple[Node, ...]:
    """The derivatives of a smooth operation with respect to each of its arguments."""
    a, b = node.args[0], node.args[-1]
    rules: dict[str, Callable[[], tuple[Node, ...]]] = {
        "+": lambda: (ONE, ONE),
        "-": lambda: (ONE, number(-1)),
        "*": lambda: (b, a),
        "/": lambda: (apply("/", ONE, b), apply("neg", apply("/", node, b))),
        "**": lambda: (_times(b, apply("**", a, apply("-", b, ONE))), _times(node, apply("log", a))),
        "neg": lambda: (number(-1),),
        "sin": lambda: (apply("cos", a),),
        "cos": lambda: (apply("neg", apply("sin", a)),),
        "tan": lambda: (apply("+", ONE, apply("**", node, TWO)),),
        "tanh": lambda: (apply("-", ONE, apply("**", node, TWO)),),
        "exp": lambda: (node,),
        "log": lambda: (apply("/", ONE, a),),
        "sqrt": lambda: (apply("/", number(0.5), node),),
        "abs": lambda: (apply("-", apply(">", a, ZERO), apply("<", a, ZERO)),),
    }
    return rules[node.op]()


def differentiate(node: Node, index: int) -> Node:
    """The derivative in one variable, away from kinks and jumps."""
    slopes: dict[int, Node] = {}
    for part in node.walk():
        if part.op == "variable":
            slopes[id(part)] = ONE if part.value == index else ZERO
        else:
            slopes[id(part)] = _chain_rule(part, [slopes[id(arg)] for arg in part.args])
    return slopes[id(node)]


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    if node.op in COMPARISONS or all(slope == ZERO for slope in slopes):
        return ZERO
    if node.op == "where":
        return apply("where", node.args[0], *slopes[1:])
    if node.op in ("min", "max"):
        return apply("where", apply("<" if node.op == "min" else ">", *node.args), *slopes)
    total = ZERO
    for partial, slope in zip(_partials(node), slopes, strict=True):
        term = _times(partial, slope)
        if node.op in ("sqrt", "**") and slope.op != "number":  # 0, not ∞·0, where the argument is flat at 0
            term = apply("where", slope, term, ZERO)
        total = _plus(total, term)
    return total
