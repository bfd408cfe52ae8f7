"""The iterates as functions of the state."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from levysde.support.arrays import Array
from levysde.support.validation import whole_number
from rothe.backend.base import Backend
from rothe.fem.boundary import Reader
from rothe.fem.mesh import Mesh
from rothe.fem.setting import Setting
from rothe.fem.space import Space
from rothe.stepping.discretisation import Discretisation, Machine


@dataclass(frozen=True, eq=False)
class Iterates:
    """`kept` holds the values at the nodes by step. Steps that memory had no room for are computed again."""

    setting: Setting
    mesh: Mesh
    degree: int
    level: int
    backend: type[Backend]
    kept: dict[int, Array]

    @cached_property
    def space(self) -> Space:
        return Space(self.mesh.edges, self.degree)

    @cached_property
    def _scheme(self) -> Discretisation:
        return Discretisation(self.setting, self.mesh, self.degree, self.level, Machine(self.backend))

    def _nodal(self, step: int) -> Array:
        if step in self.kept:
            return self.kept[step]
        last = max(earlier for earlier in self.kept if earlier < step)
        return deque(self._scheme.march(self.setting.query.rate, step - last, start=self.kept[last]), 1)[0]

    def reader(self, step: int) -> Callable[[Array], Array]:
        """u_step as a function of states with axes (state, point)."""
        query = self.setting.query
        step = whole_number("step", step, 0, query.steps)
        if step == 0:
            return lambda y: query.claim.value(y, finite=False)
        u = self._nodal(step)
        return lambda y: Reader(self.setting, self.space, y, self.kept[0])(u, step, query.rate)
