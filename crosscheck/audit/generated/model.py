"""A problem before its rows and its tolerance are chosen, with formulas that can be rewritten."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import sped_up
from levysde import SDE, Case, Driver, Jump
from levysde.support.arrays import Array
from levysde.support.validation import as_list

# From a column of times t to E_x f(Y_t), with a row for each time and a column for each point.
Mean: TypeAlias = Callable[[Array], Array]

_UNITS = (1e-4, 1e4)  # from basis points to amounts of money, and from hours in years to the reverse
_FARTHEST_ORIGIN = 20.0  # in the state's own unit, so that the shift costs about one digit


@dataclass(frozen=True)
class Exact:
    """The true `iterates`, with axes (step, point), and their `limit`, each None if it is not to be asked."""

    iterates: Array | None
    limit: Array | None
    error: float = 0.0


@dataclass(frozen=True)
class Model:
    """An equation with a payoff, in units in which the values are of order 1.

    Attributes:
        coefficient: a row for each state, with a formula for each driver.
        drift: a formula for each state, or none.
        points: numbers for one state, and lists for more.
        mean: the exact answer at fixed times, if there is one and no formula reads the time.
        lower, upper: a number for one state, or a list with one for each state.
        time_scale: the shortest time over which `mean` changes, if that is far below the horizon.
        needs_limit: whether the gamma times smooth away what the problem is meant to try.
        jumps: with a formula for the rate, and a list of formulas for the move.
        exact: the answer, where it does not come from `mean`.
    """

    drivers: Sequence[Driver]
    coefficient: Sequence[Sequence[str]]
    drift: Sequence[str]
    payoff: str
    horizon: float
    points: Sequence[Any]
    mean: Mean | None = None
    lower: Any = None
    upper: Any = None
    time_scale: float = math.inf
    needs_limit: bool = False
    jumps: Sequence[Jump] = ()
    discount: str | None = None
    running: str | None = None
    rebate: str | None = None
    exact: Exact | None = None

    def case(self, **check: Any) -> Case:
        sde = SDE(self.drivers, self.coefficient or None, self.horizon, self.drift or None, jumps=self.jumps)
        claim = {key: getattr(self, key) for key in ("lower", "upper", "discount", "running", "rebate")}
        return Case(sde, self.payoff, points=self.points, **claim, **check)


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
        """The same problem in these units, without its answer. Its values are `payoff` times the model's."""
        if self == Units():
            return replace(model, mean=None, exact=None)
        old_state = f"({{}} - ({self.origin}))/({self.state})" if self.origin else f"{{}}/({self.state})"

        def scaled(factor: float, formula: object) -> str:
            restated = re.sub(r"\bt\b", f"(t/{self.time})", substituted(str(formula), old_state))
            return restated if restated == "0" else f"{factor}*({restated})"

        def placed(states: Any) -> Any:
            return None if states is None else (self.origin + self.state * np.array(states)).tolist()

        def jump(old: Jump) -> Jump:
            move = [scaled(self.state, entry) for entry in as_list(old.move)]
            return Jump(scaled(1 / self.time, old.rate), move, old.marks)

        lower, upper = (model.lower, model.upper) if self.state > 0 else (model.upper, model.lower)
        return Model(
            [sped_up(driver, 1 / self.time) for driver in model.drivers],
            [[scaled(self.state, entry) for entry in row] for row in model.coefficient],
            [scaled(self.state / self.time, entry) for entry in model.drift],
            scaled(self.payoff, model.payoff),
            self.time * model.horizon,
            placed(model.points),
            lower=placed(lower),
            upper=placed(upper),
            jumps=[*map(jump, model.jumps)],
            discount=model.discount and scaled(1 / self.time, model.discount),
            running=model.running and scaled(self.payoff / self.time, model.running),
            rebate=model.rebate and scaled(self.payoff, model.rebate),
        )


@dataclass(frozen=True)
class Twins:
    """Two statements of one problem. The second's values are `ratio` times the first's."""

    first: Model
    second: Model
    ratio: float = 1.0
