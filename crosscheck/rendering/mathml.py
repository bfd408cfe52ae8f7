"""Numbers and formulas as MathML, which browsers set without any script or font file."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from markupsafe import Markup

from levysde import CaseError
from levysde.formula.parser import parse
from levysde.formula.scope import Scope
from levysde.formula.tree import COMPARISONS, Node
from levysde.support.text import printable

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly a piece binds
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_GREEK = {"alpha": "α", "beta": "β", "delta": "δ", "lambda": "λ", "nu": "ν", "sigma": "σ", "theta": "θ"}
_LONGEST = 300  # characters of a formula that is still set as mathematics
LARGEST_MATRIX = 6


def tag(element: str, *parts: str) -> Markup:
    """An element. Parts that are not yet markup are escaped."""
    return Markup(f"<{element}>{{}}</{element}>").format(Markup().join(parts))


def row(*parts: str) -> Markup:
    return tag("mrow", *parts)


def operator(sign: str) -> Markup:
    return tag("mo", _SIGNS.get(sign, sign))


def words(text: str) -> Markup:
    return tag("mtext", printable(text))


def fenced(inside: str, left: str = "(", right: str = ")", *, tall: bool = False) -> Markup:
    fence = Markup(
        "<mo>{}</mo>" if tall or "<mfrac>" in inside else '<mo stretchy="false" lspace="0" rspace="0">{}</mo>'
    )
    return row(fence.format(left), inside, fence.format(right))


def symbol(letter: str, index: object = None) -> Markup:
    base = tag("mi", _GREEK.get(letter, letter))
    return base if index is None else tag("msub", base, tag("mn", str(index)))


def name(word: str) -> Markup:
    """A user's name, spelt as it was given."""
    return tag("mi", printable(word))


def number(value: float) -> Markup:
    if math.isinf(value):
        return tag("mn", "∞" if value > 0 else "−∞")
    mantissa, _, exponent = f"{value:.12g}".replace("-", "−").partition("e")
    if not exponent:
        return tag("mn", mantissa)
    power = tag("msup", tag("mn", "10"), number(int(exponent.replace("−", "-"))))
    return power if mantissa == "1" else row(tag("mn", mantissa), operator("×"), power)


def commas(parts: Iterable[str]) -> Markup:
    return operator(",").join(parts)


_THIN = Markup('<mspace width="0.17em"/>')


@dataclass(frozen=True)
class Typesetter:
    """Sets formulas in the states of these `names`, and in the `others`: parameters, time and marks."""

    names: tuple[str, ...]
    others: tuple[str, ...]

    def variable(self, index: int) -> Markup:
        word = (*self.names, *self.others)[index]
        return symbol("y", index + 1) if word == f"y{index + 1}" and index < len(self.names) else name(word)

    def tree(self, text: str) -> Node:
        """With the parameters left as names."""
        scope = Scope(len(self.names), self.names, inputs=self.others)
        return parse(text, scope.built_in, scope.own)

    def bound(self, node: Node, least: int) -> Markup:
        markup, binding = self.piece(node)
        return markup if binding >= least else fenced(markup)

    def piece(self, node: Node) -> tuple[Markup, int]:
        op, args = node.op, node.args
        if op == "number":
            markup = number(node.value)
            return markup, _SUM if node.value < 0 else _PRODUCT if "<msup>" in markup else _ATOM
        if op == "variable":
            return self.variable(int(node.value)), _ATOM
        if op in ("+", "-"):
            return row(self.bound(args[0], _SUM), operator(op), self.bound(args[1], _PRODUCT)), _SUM
        if op == "neg":
            return row(operator("-"), self.bound(args[0], _PRODUCT)), _SUM
        if op == "*":
            left = self.bound(args[0], _SUM if self._signed_factor(args[0]) else _PRODUCT)
            digits = next(part for part in args[1].walk() if not part.args).op == "number"
            dot = digits or any(map(self._has_word, args))
            product = row(left, operator("·") if dot else _THIN, self.bound(args[1], _PRODUCT))
            return product, _SUM if self._signed_factor(args[0]) else _PRODUCT
        if op == "**":
            return tag("msup", self.bound(args[0], _ATOM), self.bound(args[1], _SUM)), _POWER
        parts = [self.bound(arg, _SUM) for arg in args]
        if op == "/":
            return tag("mfrac", *parts), _POWER
        if op == "sqrt":
            return tag("msqrt", *parts), _POWER
        if op == "abs":
            return fenced(parts[0], "|", "|"), _ATOM
        if op in COMPARISONS:
            return row(tag("mn", "𝟙"), fenced(self._test(node), "{", "}")), _POWER
        if op == "where" and args[0].op in COMPARISONS:
            parts[0] = self._test(args[0])
        return row(tag("mi", op), fenced(commas(parts))), _POWER

    def _test(self, node: Node) -> Markup:
        left, right = (self.bound(arg, _SUM) for arg in node.args)
        return row(left, operator(node.op), right)

    def _has_word(self, node: Node) -> bool:
        """Whether a factor is a name of several letters, which a thin space would not set apart."""
        if node.op == "variable":
            word = (*self.names, *self.others)[int(node.value)]
            return len(word) > 1 and word != f"y{int(node.value) + 1}"
        return node.op in ("*", "neg") and any(map(self._has_word, node.args))

    @classmethod
    def _signed_factor(cls, node: Node) -> bool:
        """Whether a product's first factor needs no brackets in spite of its minus sign."""
        if node.op == "*":
            return cls._signed_factor(node.args[0])
        return node.op == "neg" or (node.op == "number" and node.value < 0)

    def formula(self, text: object) -> Markup:
        """What cannot be set, such as the name of a Python function, is shown as it stands."""
        try:
            if len(str(text)) <= _LONGEST:
                return self.piece(self.tree(str(text)))[0]
        except CaseError:
            pass
        return words(str(text)[:_LONGEST] + "…" * (len(str(text)) > _LONGEST))

    def matrix(self, rows: list[list[object]]) -> Markup:
        if len(rows) == len(rows[0]) == 1:
            return self.formula(rows[0][0])
        if max(len(rows), len(rows[0])) > LARGEST_MATRIX:
            return words(f"a {len(rows)} × {len(rows[0])} matrix, given in result.json")
        lines = (tag("mtr", *(tag("mtd", self.formula(entry)) for entry in line)) for line in rows)
        return fenced(tag("mtable", *lines), tall=True)
