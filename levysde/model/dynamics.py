"""How the state moves."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from levysde.drivers import Driver
from levysde.errors import CaseError
from levysde.formula.expression import Function
from levysde.model.event import Event
from levysde.model.terms import Drift, Noise, Term
from levysde.support.arrays import Array


@dataclass(frozen=True)
class Dynamics:
    """dY is the sum of the `terms`, up to the time `horizon`.

    There is at least one `Noise`, if only of size 0, and at most one `Drift`. No driver has jumps of a fixed
    size, since those are an `Event`; `unsplit` has the terms with such drivers left whole.
    """

    terms: tuple[Term, ...]
    horizon: float
    unsplit: tuple[Term, ...] = field(default=(), compare=False)

    @property
    def states(self) -> int:
        return len(self.terms[0].column)

    @cached_property
    def noises(self) -> tuple[Noise, ...]:
        return tuple(term for term in self.terms if isinstance(term, Noise))

    @cached_property
    def drift(self) -> Drift | None:
        return next((term for term in self.terms if isinstance(term, Drift)), None)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        return tuple(term for term in self.terms if isinstance(term, Event))

    def frozen(self, time: float) -> "Dynamics":
        return Dynamics(tuple(term.frozen(time) for term in self.terms), self.horizon)

    @property
    def drivers(self) -> tuple[Driver, ...]:
        return tuple(noise.driver for noise in self.noises)

    @property
    def functions(self) -> list[Function]:
        return [entry for term in self.terms for entry in term.functions]

    @property
    def is_constant(self) -> bool:
        """Whether Y is a fixed combination of the drivers and of time, with no events."""
        return not self.events and all(function.constant is not None for function in self.functions)

    def row(self, axis: int) -> list[Function]:
        """The functions in one state's equation."""
        rates = (event.rate for event in self.events if event.moves_along(axis))
        return [*(term.column[axis] for term in self.terms), *rates]

    def only_drifts(self, axis: int) -> bool:
        """Whether the drift moves that state, and nothing else does."""
        return [term for term in self.terms if term.moves_along(axis)] == [self.drift]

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
