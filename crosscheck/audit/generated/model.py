"""A problem before its rows and its tolerance are chosen, with formulas that can be rewritten."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import sped_up
from levysde import SDE, Case, Driver
from levysde.support.arrays import Array

# From a column of times t to E_x f(Y_t), with a row for each time and a column for each point.
Mean: TypeAlias = Callable[[Array], Array]

_UNITS = (1e-4, 1e4)  # from basis points to amounts of money, and from hours in years to the reverse
_FARTHEST_ORIGIN = 20.0  # in the state's own unit, so that the shift costs about one digit


@dataclass(frozen=True)
class Model:
    """An equation with a payoff, in units in which the values are of order 1.

    Attributes:
        coefficient: a row for each state, with a formula for each driver.
        drift: a formula for each state, or none.
        points: numbers for one state, and pairs for two.
        mean: the exact answer at fixed times, if there is one.
        time_scale: the shortest time over which `mean` changes, if that is far below the horizon.
        needs_limit: whether the gamma times smooth away what the problem is meant to try.
    """

    drivers: Sequence[Driver]
    coefficient: Sequence[Sequence[str]]
    drift: Sequence[str]
    payoff: str
    horizon: float
    points: Sequence[Any]
    mean: Mean | None = None
    lower: float | None = None
    upper: float | None = None
    time_scale: float = math.inf
    needs_limit: bool = False

    def case(self, **check: Any) -> Case:
        sde = SDE(self.drivers, self.coefficient, self.horizon, drift=self.drift or None)
        return Case(sde, self.payoff, points=self.points, lower=self.lower, upper=self.upper, **check)


def substituted(formula: str, template: str) -> str:
    """The formula with each state put through the template.

    >>> substituted("y1*y2", "exp({})")
    '(exp(y1))*(exp(y2))'
    """
    return re.sub(r"\by\d*\b", lambda state: f"({template.format(state[0])})", formula)


@dataclass(frozen=True)
class Units:
    """The new state is origin + state·Y, the new time is time·t, and the new payoff is payoff·f.

    A negative `state` mirrors the problem, so that a lower barrier becomes an upper one.
    """

    state: float = 1.0
    origin: float = 0.0
    time: float = 1.0
    payoff: float = 1.0

    @classmethod
    def random(cls, draw: Draws) -> "Units":
        state = draw.choice(-1, 1) * draw.log_uniform(*_UNITS)
        origin = draw.choice(0.0, abs(state) * draw.uniform(-_FARTHEST_ORIGIN, _FARTHEST_ORIGIN))
        return cls(state, origin, draw.log_uniform(*_UNITS), draw.log_uniform(*_UNITS))

    def of(self, model: Model) -> Model:
        """The same problem in these units. Its values are `payoff` times the model's; `mean` is dropped."""
        if self == Units():
            return replace(model, mean=None)
        old_state = f"({{}} - ({self.origin}))/({self.state})" if self.origin else f"{{}}/({self.state})"

        def scaled(factor: float, formula: str) -> str:
            return formula if formula == "0" else f"{factor}*({substituted(formula, old_state)})"

        ends = [None if end is None else self.origin + self.state * end for end in (model.lower, model.upper)]
        lower, upper = ends if self.state > 0 else ends[::-1]
        return Model(
            [sped_up(driver, 1 / self.time) for driver in model.drivers],
            [[scaled(self.state, entry) for entry in row] for row in model.coefficient],
            [scaled(self.state / self.time, entry) for entry in model.drift],
            scaled(self.payoff, model.payoff),
            self.time * model.horizon,
            (self.origin + self.state * np.array(model.points)).tolist(),
            lower=lower,
            upper=upper,
        )


@dataclass(frozen=True)
class Twins:
    """Two statements of one problem. The second's values are `ratio` times the first's."""

    first: Model
    second: Model
    ratio: float = 1.0
