"""A stored case in mathematical notation, as it was stated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from markupsafe import Markup

from crosscheck.rendering import mathml
from crosscheck.rendering.mathml import LARGEST_MATRIX, Typesetter, commas, fenced, operator, row, symbol, tag
from crosscheck.results.statement import Statement
from crosscheck.results.wording import states_named
from levysde import CaseError
from levysde.formula.parser import names_in
from levysde.formula.quantity import resolved
from levysde.formula.scope import TIME
from levysde.support.text import printable
from levysde.support.validation import as_list

_LETTERS = {"discount": "c", "running": "g", "rebate": "h"}


def _equation(*sides: str) -> Markup:
    return tag("math", operator("=").join(sides))


@dataclass(frozen=True)
class Notation:
    """The parts of a problem as MathML. If it is `timed`, its functions are shown with the argument t."""

    stated: Statement
    timed: bool

    @cached_property
    def _typesetter(self) -> Typesetter:
        return Typesetter(self.stated.names, (TIME, *self.stated.parameters))

    @property
    def has_names(self) -> bool:
        return states_named(self.stated.names) != "y"

    @property
    def payoff_reads_time(self) -> bool:
        return TIME in names_in(str(self.stated.tables["payoff"]["f"]))

    def _states(self) -> list[Markup]:
        return [*map(self._typesetter.variable, range(len(self.stated.names)))]

    def _function(self, letter: str, *, timed: bool = True) -> Markup:
        time = [symbol(TIME)] if timed and self.timed else []
        states = self._states() if self.has_names else [symbol("y")]
        return row(symbol(letter), fenced(commas([*time, *states])))

    def _quantity(self, value: object) -> list[Markup]:
        """The sides of an equation for a number: the formula, if it was stated as one, and then its value."""
        if not isinstance(value, str):
            return [mathml.number(value) if isinstance(value, int | float) else mathml.words(str(value))]
        try:
            number = float(resolved("", value, self.stated.parameters))
        except (CaseError, ValueError):
            return [mathml.words(value)]
        if math.isinf(number):
            return [mathml.number(number)]
        # Without a parameter in it, the parser would work the formula out.
        named = names_in(value) & self.stated.parameters.keys()
        return [self._typesetter.formula(value) if named else mathml.words(value), mathml.number(number)]

    def _setting(self, name: Markup, value: object) -> Markup:
        if not isinstance(value, list):
            return _equation(*dict.fromkeys([name, *self._quantity(value)]))
        items = [self._quantity(item)[0] for item in value[:LARGEST_MATRIX]]
        more = [mathml.words(f"… {len(value):,} in all")] if len(value) > LARGEST_MATRIX else []
        return _equation(name, fenced(commas([*items, *more])))

    def _settings(self, table: Mapping[str, Any]) -> list[Markup]:
        """Of a driver or a law, with Greek letters, and ₊ and ₋ for the two directions of jumps."""
        settings = []
        for key, value in table.items():
            stem, _, direction = key.rpartition("_")
            if direction in ("up", "down"):
                name = tag("msub", symbol(printable(stem)), operator("+" if direction == "up" else "-"))
            else:
                name = symbol(printable(key))
            if key not in ("family", "law") and as_list(value):
                settings.append(self._setting(name, value))
        return settings

    def parameters(self) -> list[Markup]:
        given = self.stated.tables.get("parameters", {})
        return [self._setting(mathml.name(name), value) for name, value in given.items()]

    def state(self) -> Markup:
        """Y, in the names that the case gives to its parts."""
        states = self._states()
        return _equation(symbol("Y"), fenced(commas(states)) if states[1:] else states[0])

    def definitions(self) -> list[Markup]:
        """The functions of the equation and of the claim, the horizon, and the number of steps."""
        sde, payoff, typesetter = self.stated.tables["sde"], self.stated.tables["payoff"], self._typesetter
        matrices = {
            letter: [as_list(line) for line in as_list(sde[key])]
            for key, letter in (("coefficient", "a"), ("drift", "μ"))
            if key in sde
        }
        others = {letter: payoff[key] for key, letter in _LETTERS.items() if key in payoff}
        return [
            *(_equation(self._function(letter), typesetter.matrix(m)) for letter, m in matrices.items()),
            _equation(self._function("f", timed=False), typesetter.formula(payoff["f"])),
            *(_equation(self._function(letter), typesetter.formula(text)) for letter, text in others.items()),
            self._setting(symbol("T"), sde["horizon"]),
            *([self._setting(symbol("n"), self.stated.steps)] if self.stated.steps else []),
        ]

    def drivers(self) -> list[tuple[str, list[Markup]]]:
        """Each driver's family and settings."""
        return [(driver["family"], self._settings(driver)) for driver in self.stated.tables.get("driver", [])]

    def jumps(self) -> list[tuple[Markup, Markup, list[tuple[Markup, str, list[Markup]]]]]:
        """Each kind of event's rate and move, and the name, law and settings of each of its marks."""
        found = []
        for jump in self.stated.tables.get("jump", []):
            laws = jump.get("marks", {})
            typesetter = replace(self._typesetter, others=(*self._typesetter.others, *laws))
            move = typesetter.matrix([[entry] for entry in as_list(jump["move"])])
            marks = [
                (tag("math", mathml.name(name)), law.get("law", ""), self._settings(law))
                for name, law in laws.items()
            ]
            found.append((tag("math", typesetter.formula(jump["rate"])), tag("math", move), marks))
        return found

    def barriers(self) -> list[Markup]:
        """The conditions under which a path is stopped."""
        payoff, conditions = self.stated.tables["payoff"], []
        for k, (state, ends) in enumerate(zip(self._states(), self.stated.region, strict=True)):
            for key, sign, end in zip(("lower", "upper"), ("<=", ">="), ends, strict=True):
                if math.isfinite(end):
                    place = operator("=").join(self._quantity(as_list(payoff[key])[k]))
                    conditions.append(tag("math", state, operator(sign), place))
        return conditions
