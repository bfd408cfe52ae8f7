"""How the state moves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from levysde.drivers import Driver
from levysde.errors import CaseError
from levysde.formula.expression import Function
from levysde.model.terms import Drift, Noise, Term
from levysde.support.arrays import Array


@dataclass(frozen=True)
class Dynamics:
    """dY is the sum of the `terms`, up to the time `horizon`. At most one of them is a `Drift`."""

    terms: tuple[Term, ...]
    horizon: float

    @property
    def states(self) -> int:
        return len(self.terms[0].column)

    @cached_property
    def noises(self) -> tuple[Noise, ...]:
        return tuple(term for term in self.terms if isinstance(term, Noise))

    @cached_property
    def drift(self) -> Drift | None:
        return next((term for term in self.terms if isinstance(term, Drift)), None)

    @property
    def drivers(self) -> tuple[Driver, ...]:
        return tuple(noise.driver for noise in self.noises)

    @property
    def functions(self) -> list[Function]:
        return [entry for term in self.terms for entry in term.column]

    @property
    def is_constant(self) -> bool:
        """Whether no term depends on the state, so that Y is itself a Lévy process."""
        return all(function.constant is not None for function in self.functions)

    def row(self, axis: int) -> list[Function]:
        """The functions in one state's equation."""
        return [term.column[axis] for term in self.terms]

    def degeneracies(self, axis: int) -> list[Function]:
        """Functions at whose zeros the noise along an axis may vanish, or the dynamics be rough."""
        kinks = (part for function in self.functions for part in function.switches())
        return [*(noise.column[axis] for noise in self.noises), *kinks]

    def coefficient_at(self, y: Array, *, finite: bool = True) -> Array:
        """a(y), with axes (state, driver, ...), for y with axes (state, ...)."""
        return np.stack([noise.at(y, finite=finite) for noise in self.noises], axis=1)

    def drift_at(self, y: Array, *, finite: bool = True) -> Array:
        """drift(y), with the axes of y."""
        return self.drift.at(y, finite=finite) if self.drift else np.zeros_like(y)

    def require_only(self, *kinds: type[Term], method: str) -> None:
        """Refuse a term that a method has not been taught, which it would otherwise leave out in silence."""
        for term in self.terms:
            if not isinstance(term, kinds):
                raise CaseError(f"{method} cannot treat a term of the kind {type(term).__name__}. Remove it.")
