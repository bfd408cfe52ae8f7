"""A stored case in mathematical notation, as MathML, which browsers set without any script or font file."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from markupsafe import Markup

from levysde import CaseError, Expression
from levysde.formula.tree import COMPARISONS, Node
from levysde.support.text import printable
from levysde.support.validation import as_list

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly a piece binds
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_GREEK = {"alpha": "α", "beta": "β", "delta": "δ", "lambda": "λ", "nu": "ν", "sigma": "σ", "theta": "θ"}
_LONGEST = 300  # characters of a formula that is still set as mathematics
_LARGEST_MATRIX = 6


def _tag(name: str, *parts: str) -> Markup:
    """An element. Parts that are not yet markup are escaped."""
    return Markup(f"<{name}>{{}}</{name}>").format(Markup().join(parts))


def _row(*parts: str) -> Markup:
    return _tag("mrow", *parts)


def _operator(sign: str) -> Markup:
    return _tag("mo", _SIGNS.get(sign, sign))


def _words(text: str) -> Markup:
    return _tag("mtext", printable(text))


def _fenced(inside: str, left: str = "(", right: str = ")", *, tall: bool = False) -> Markup:
    fence = Markup(
        "<mo>{}</mo>" if tall or "<mfrac>" in inside else '<mo stretchy="false" lspace="0" rspace="0">{}</mo>'
    )
    return _row(fence.format(left), inside, fence.format(right))


def _symbol(letter: str, index: object = None) -> Markup:
    base = _tag("mi", _GREEK.get(letter, letter))
    return base if index is None else _tag("msub", base, _tag("mn", str(index)))


def _number(value: float) -> Markup:
    mantissa, _, exponent = f"{value:.12g}".replace("-", "−").partition("e")
    if not exponent:
        return _tag("mn", mantissa)
    power = _tag("msup", _tag("mn", "10"), _number(int(exponent.replace("−", "-"))))
    return power if mantissa == "1" else _row(_tag("mn", mantissa), _operator("×"), power)


def _commas(parts: Iterable[str]) -> Markup:
    return _operator(",").join(parts)


_THIN = Markup('<mspace width="0.17em"/>')


@dataclass(frozen=True)
class _Typesetter:
    states: int

    def bound(self, node: Node, least: int) -> Markup:
        markup, binding = self.piece(node)
        return markup if binding >= least else _fenced(markup)

    def piece(self, node: Node) -> tuple[Markup, int]:
        op, args = node.op, node.args
        if op == "number":
            markup = _number(node.value)
            return markup, _SUM if node.value < 0 else _PRODUCT if "<msup>" in markup else _ATOM
        if op == "variable":
            return _symbol("y", int(node.value) + 1 if self.states > 1 else None), _ATOM
        if op in ("+", "-"):
            return _row(self.bound(args[0], _SUM), _operator(op), self.bound(args[1], _PRODUCT)), _SUM
        if op == "neg":
            return _row(_operator("-"), self.bound(args[0], _PRODUCT)), _SUM
        if op == "*":
            left = self.bound(args[0], _SUM if self._signed_factor(args[0]) else _PRODUCT)
            digits = next(part for part in args[1].walk() if not part.args).op == "number"
            product = _row(left, _operator("·") if digits else _THIN, self.bound(args[1], _PRODUCT))
            return product, _SUM if self._signed_factor(args[0]) else _PRODUCT
        if op == "**":
            return _tag("msup", self.bound(args[0], _ATOM), self.bound(args[1], _SUM)), _POWER
        parts = [self.bound(arg, _SUM) for arg in args]
        if op == "/":
            return _tag("mfrac", *parts), _POWER
        if op == "sqrt":
            return _tag("msqrt", *parts), _POWER
        if op == "abs":
            return _fenced(parts[0], "|", "|"), _ATOM
        if op in COMPARISONS:
            return _row(_tag("mn", "𝟙"), _fenced(_row(parts[0], _operator(op), parts[1]), "{", "}")), _POWER
        return _row(_tag("mi", op), _fenced(_commas(parts))), _POWER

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
                return self.piece(Expression(str(text), self.states).tree)[0]
        except CaseError:
            pass
        return _words(str(text)[:_LONGEST] + "…" * (len(str(text)) > _LONGEST))

    def matrix(self, rows: list[list[object]]) -> Markup:
        if len(rows) == len(rows[0]) == 1:
            return self.formula(rows[0][0])
        if max(len(rows), len(rows[0])) > _LARGEST_MATRIX:
            return _words(f"a {len(rows)} × {len(rows[0])} matrix, given in result.json")
        lines = (_tag("mtr", *(_tag("mtd", self.formula(entry)) for entry in row)) for row in rows)
        return _fenced(_tag("mtable", *lines), tall=True)


def _equation(left: str, right: str) -> Markup:
    return _tag("math", left, _operator("="), right)


def _of_y(letter: str) -> Markup:
    return _row(_symbol(letter), _fenced(_symbol("y")))


def definitions(case: dict[str, Any]) -> list[Markup]:
    """The coefficient, the drift, the payoff, the horizon and the number of steps."""
    sde = case["sde"]
    coefficient = [as_list(row) for row in as_list(sde["coefficient"])]
    typesetter = _Typesetter(len(coefficient))
    drift = [[entry] for entry in as_list(sde.get("drift", []))]
    return [
        _equation(_of_y("a"), typesetter.matrix(coefficient)),
        *([_equation(_of_y("μ"), typesetter.matrix(drift))] if drift else []),
        _equation(_of_y("f"), typesetter.formula(case["payoff"]["f"])),
        _equation(_symbol("T"), _number(sde["horizon"])),
        _equation(_symbol("n"), _number(case["check"]["steps"])),
    ]


def parameters(driver: dict[str, Any]) -> list[Markup]:
    """A driver's parameters, with Greek letters, and ₊ and ₋ for the two directions of jumps."""
    settings = []
    for key, value in driver.items():
        stem, _, direction = key.rpartition("_")
        if direction in ("up", "down"):
            name = _tag("msub", _symbol(printable(stem)), _operator("+" if direction == "up" else "-"))
        else:
            name = _symbol(printable(key))
        items = [
            _number(item) if isinstance(item, int | float) else _words(str(item)) for item in as_list(value)
        ]
        if key != "family" and items:
            shown = [*items[:_LARGEST_MATRIX], _words("…")] if len(items) > _LARGEST_MATRIX else items
            settings.append(_equation(name, _fenced(_commas(shown)) if isinstance(value, list) else items[0]))
    return settings
