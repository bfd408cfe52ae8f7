"""The iterates as functions of the state."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from levysde.support.arrays import Array
from levysde.support.validation import whole_number
from rothe.fem import Setting, Space
from rothe.stepping.discretisation import Discretisation
from rothe.stepping.evaluation import PointEvaluator
from rothe.stepping.stepper import march


@dataclass(frozen=True, eq=False)
class Iterates:
    """`kept` holds the values at the nodes by step. Steps that memory had no room for are computed again,
    with the discretisation that `rebuild` returns."""

    setting: Setting
    space: Space
    kept: dict[int, Array]
    rebuild: Callable[[], Discretisation]

    @cached_property
    def _rebuilt(self) -> Discretisation:
        return self.rebuild()

    def function(self, step: int) -> Callable[[Array], Array]:
        """u_step as a function of states with axes (state, point)."""
        step = whole_number("step", step, 0, self.setting.query.steps)
        if step == 0:
            return lambda y: self.setting.query.claim.value(y, finite=False)
        last = max(earlier for earlier in self.kept if earlier <= step)
        u = self.kept[last]
        if last < step:
            (u,) = deque(march(self._rebuilt, self._rebuilt.payoff._replace(start=u), step - last), 1)
        return lambda y: PointEvaluator(self.setting, self.space, y, self.kept[0]).iterate(u, step)
