"""Random ways in which a problem changes with calendar time."""

from dataclasses import dataclass

import numpy as np

from crosscheck.audit.generated.draws import Draws, rounded
from levysde import Expression
from levysde.formula.scope import TIME, Scope
from levysde.support.arrays import Array

_OFF_GRID = 1.3e-5  # of the horizon: keeps a date from the middle of a step, where rounding would decide


def evaluated(formula: str, t: Array | float, y: Array | float = 0.0) -> Array:
    """A formula of the time and of one state. The parser is all that an exact answer takes from a case."""
    return Expression(formula, scope=Scope(1, inputs=(TIME,)))(y, t=t)


def reading_times(horizon: float, steps: int) -> Array:
    """The calendar time at which each of the steps 1, ..., n reads the formulas."""
    return horizon * (1 - (np.arange(steps) + 0.5) / steps)


@dataclass(frozen=True)
class Schedule:
    """A horizon, and two `dates` for steps and kinks in the formulas, or none if time plays no part."""

    horizon: float
    dates: tuple[float, ...] = ()

    @classmethod
    def random(cls, draw: Draws, horizon: float, timed: float = 0.6) -> "Schedule":
        """It is `timed` with that chance. The dates may be so close that no step reads between them."""
        if not draw.chance(timed):
            return cls(horizon)
        first = draw.uniform(0.03, 0.7) + _OFF_GRID
        shares = first, first + draw.log_uniform(0.01, 0.28)
        return cls(horizon, tuple(float(f"{horizon * share:.7g}") for share in shares))

    @property
    def periods(self) -> list[tuple[float, float]]:
        """The intervals in which every factor is smooth."""
        return [*zip((0, *self.dates), (*self.dates, self.horizon), strict=True)]

    def factor(self, draw: Draws) -> str:
        """A formula in t between 0.4 and 1.6: smooth, or with a kink, a step, two steps or a window."""
        if not self.dates:
            return "1"
        (first, second), depth = self.dates, draw.choice(-1, 1) * draw.uniform(0.2, 0.6)
        speed = rounded(draw.uniform(2, 8) / self.horizon)
        shape = draw.choice(
            f"sin({speed}*t + {draw.uniform(0, 6)})",
            f"(2*exp(-{speed}*t) - 1)",
            f"max(1 - 2*t/{second}, -1)",
            f"where(t < {first}, 1, -1)",
            f"where(t < {first}, 1, where(t < {second}, -1, 0))",
            f"(t >= {first})*(t < {second})",
        )
        return f"(1 + {depth}*{shape})"
