"""The iterates as functions of the state."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from levysde import CaseError
from levysde.support.arrays import Array
from levysde.support.validation import whole_number
from rothe.fem import Setting, Space
from rothe.stepping.discretisation import Discretisation
from rothe.stepping.limit import Evolution
from rothe.stepping.reading import Reader
from rothe.stepping.stepper import PAYOFF, rothe_steps
from rothe.stepping.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Iterates:
    """`kept` holds the values at the nodes by step. Steps that memory had no room for are computed again,
    with the discretisation that `rebuild` returns. `limit` is there if it was asked for."""

    setting: Setting
    space: Space
    kept: dict[int, Array]
    limit: Evolution | None
    rebuild: Callable[[], Discretisation]

    @cached_property
    def _rebuilt(self) -> Timeline:
        return Timeline(self.rebuild())

    def _reader(self, y: Array) -> Reader:
        return Reader(self.setting, self.space, y, self.kept[0])

    def function(self, step: int | None) -> Callable[[Array], Array]:
        """u_step, or u(T) for None, as a function of states with axes (state, point)."""
        query, limit = self.setting.query, self.limit
        if step is None:
            if limit is None:
                raise CaseError(
                    "iterate(None) is the limit, which the case does not ask for. Set limit=True."
                )
            return lambda y: self._reader(y).limit(limit.u, limit.rule)
        step = whole_number("step", step, 0, query.steps)
        if step == 0:
            return lambda y: query.claim.frozen(query.horizon).value(y, finite=False)
        if not query.reported_steps:
            raise CaseError(f"the case has no steps, so there is no u_{step}. The limit is iterate(None).")
        last = max(earlier for earlier in self.kept if earlier <= step)
        u = self.kept[last]
        if last < step:
            (u,) = deque(rothe_steps(self._rebuilt, PAYOFF, step, (last, u)), 1)
        return lambda y: self._reader(y).iterate(u, step)
