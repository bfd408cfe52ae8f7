"""Text to expression tree, against a whitelist. Nothing is ever executed."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from functools import reduce

from levysde import limits
from levysde.errors import CaseError, quote, suggestion
from levysde.formula.tree import FUNCTIONS, Node, apply, number

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_AS_TYPED = str.maketrans(
    {
        "^": "**",
        "²": "**2",
        "³": "**3",
        "−": "-",
        "–": "-",
        "×": "*",
        "·": "*",
        "π": "pi",
        "≤": "<=",
        "≥": ">=",
    }
)
_OTHER_NAMES = {"ln": "log", "maximum": "max", "minimum": "min", "fabs": "abs", "ifelse": "where"}
_HINTS = {
    "e": "Write exp(...) for a power of e.",
    "t": "The time may be read by a coefficient, a drift, a rate, a move, and the functions of [payoff].",
    "T": "The calendar time is t; for the horizon, define T under [parameters].",
}
_PRODUCT = "write products with '*'"
_TOO_DEEP = f"is nested more than {limits.EXPRESSION_DEPTH} operations deep. Bracket a long sum in groups."
_GRAMMAR = f"Use numbers, + - * / **, comparisons and the functions {', '.join(FUNCTIONS)}."


_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


def names_in(text: str) -> set[str]:
    return {unicodedata.normalize("NFKC", word) for word in _WORD.findall(text.translate(_AS_TYPED))}


def parse(text: str, variables: Mapping[str, int], own: Mapping[str, Node]) -> Node:
    """The tree of `text`. Each name in `variables`, in any letter case, stands for the variable of that
    index. A name in `own` stands for its node, and must be spelt exactly."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise CaseError(f"has {len(text):,} characters; the limit is {limits.EXPRESSION_LENGTH:,}.")
    source = " ".join(text.translate(_AS_TYPED).split())
    # A name such as lambda would be Python's own word. No user's name starts with an underscore.
    source = _WORD.sub(lambda word: "_" * (word[0] in own and keyword.iskeyword(word[0])) + word[0], source)
    if "#" in source:
        raise CaseError("contains '#'. Put comments outside the quotes.")
    try:
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise CaseError(_TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else "it has a character that is not text"
        if "nested" in reason:
            raise CaseError(_TOO_DEEP) from None
        raise CaseError(
            f"is not a formula ({reason.split('.')[0]}). Close every bracket and {_PRODUCT}."
        ) from None
    return _Reader(source, variables, own).read(body, 0)


class _Reader:
    def __init__(self, source: str, variables: Mapping[str, int], own: Mapping[str, Node]) -> None:
        self.source, self.variables = source, variables
        self.own = {"_" * keyword.iskeyword(name) + name: node for name, node in own.items()}
        self.size = 0

    def read(self, node: ast.expr, depth: int) -> Node:
        self.size += 1
        if depth > limits.EXPRESSION_DEPTH or self.size > limits.EXPRESSION_LENGTH:
            raise CaseError(_TOO_DEEP)
        tree = self._convert(node, depth + 1)
        if tree.op == "number" and not math.isfinite(tree.value):
            fault = "is undefined" if math.isnan(tree.value) else "is infinite or too large for a double"
            raise CaseError(f"contains {self._quote(node)}, which {fault}.")
        return tree

    def _quote(self, node: ast.expr) -> str:
        return quote(ast.get_source_segment(self.source, node))

    def _convert(self, node: ast.expr, depth: int) -> Node:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return number(value if abs(value) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.read(node.operand, depth)
            case ast.UnaryOp(op=ast.USub()):
                return apply("neg", self.read(node.operand, depth))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                left, right = self.read(node.left, depth), self.read(node.right, depth)
                return apply(_OPERATORS[type(node.op)], left, right)
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                depth += len(node.ops) - 1
                tests = [
                    apply(_OPERATORS[type(op)], self.read(left, depth), self.read(right, depth))
                    for op, left, right in zip(
                        node.ops, [node.left, *node.comparators], node.comparators, strict=False
                    )
                ]
                return reduce(lambda a, b: apply("*", a, b), tests)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args, depth)
            case ast.Call(func=ast.Attribute(attr=name)):
                raise CaseError(f"calls {quote(name)} with a prefix. {suggestion(name, FUNCTIONS)}")
            case ast.Call(keywords=[]):
                raise CaseError(f"contains {self._quote(node)}, which is no function call: {_PRODUCT}.")
            case ast.Tuple():
                raise CaseError("has a comma outside a function. Write numbers with a decimal point.")
        raise CaseError(f"contains {self._quote(node)}, which is not allowed. {_GRAMMAR}")

    def _name(self, name: str) -> Node:
        if name in self.own:
            return self.own[name]
        if name.lower() == "pi":
            return number(math.pi)
        if name.lower() in self.variables:
            return Node("variable", value=self.variables[name.lower()])
        known = [*self.variables, *(name.lstrip("_") for name in self.own), "pi"]
        hint = _HINTS.get(name) or suggestion(name, known)
        raise CaseError(f"uses the unknown name {quote(name)}. {hint}")

    def _call(self, name: str, args: list[ast.expr], depth: int) -> Node:
        function = name.lower()
        if name in self.own or function in (*self.variables, "pi"):
            raise CaseError(f"has a bracket straight after {name}: {_PRODUCT}.")
        if function not in FUNCTIONS:
            hint = suggestion(_OTHER_NAMES.get(function, name), FUNCTIONS)
            raise CaseError(f"calls the unknown function {quote(name)}. {hint}")
        if function in ("min", "max"):
            if len(args) < 2:
                raise CaseError(f"gives {function} {len(args)} argument(s); it takes two or more.")
            parts = [self.read(arg, depth + len(args) - 2) for arg in args]
            return reduce(lambda a, b: apply(function, a, b), parts)
        wanted = 3 if function == "where" else 1
        if len(args) != wanted:
            raise CaseError(f"gives {function} {len(args)} argument(s); it takes {wanted}.")
        return apply(function, *[self.read(arg, depth) for arg in args])
