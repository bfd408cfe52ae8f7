"""The names that a formula may use: states, parameters, time and marks."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from levysde import limits
from levysde.errors import CaseError, quote
from levysde.formula.tree import FUNCTIONS, Node, number
from levysde.support.validation import plain_number

TIME = "t"


def state_names(states: int) -> list[str]:
    """The built-in names of the states."""
    return ["y"] if states == 1 else [f"y{k + 1}" for k in range(states)]


def as_parsed(name: str) -> str:
    """A name as Python's parser reads it, for which the micro sign and the Greek μ are one letter."""
    return unicodedata.normalize("NFKC", name.strip())


@dataclass(frozen=True)
class Scope:
    """A formula's variables are the `states` and then the `inputs`, which are time and any marks.

    The user's `names` for the states, the `parameters` and the inputs are matched exactly. The built-in
    names of the states are matched in any letter case.
    """

    states: int = 0
    names: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()

    @property
    def built_in(self) -> dict[str, int]:
        alias = {"y1": 0} if self.states else {}
        return {name: k for k, name in enumerate(state_names(self.states))} | alias

    @property
    def own(self) -> dict[str, Node]:
        """What each of the names that are matched exactly stands for."""
        variables = [*enumerate(self.names), *enumerate(self.inputs, self.states)]
        constants = {name: number(value) for name, value in self.parameters.items()}
        return constants | {name: Node("variable", value=k) for k, name in variables}

    def new_name(self, key: str, name: object) -> str:
        """A name that a user gives under that key, if formulas can use it and it means nothing yet."""
        if not isinstance(name, str) or not _is_word(name.strip()):
            raise CaseError(
                f"{key} must be a name of up to {limits.NAME_LENGTH} letters, digits and underscores that "
                f"starts with a letter, not {quote(name)}."
            )
        name = as_parsed(name)
        if name in (*self.built_in, *FUNCTIONS, TIME, "pi", "π") or plain_number(name) is not None:
            raise CaseError(
                f"{key} cannot be {quote(name)}, which is a built-in name. Choose another, such as "
                f"{quote(name + '_0')}."
            )
        for kind, taken in (("parameter", self.parameters), ("state", self.names), ("mark", self.inputs)):
            if name in taken:
                raise CaseError(f"{key} uses the name {quote(name)}, which a {kind} has too. Rename one.")
        return name

    def with_input(self, key: str, name: object) -> "Scope":
        return replace(self, inputs=(*self.inputs, self.new_name(key, name)))


def _is_word(name: str) -> bool:
    return name.isidentifier() and len(name) <= limits.NAME_LENGTH and not re.search("^_|π.|.π", name)
