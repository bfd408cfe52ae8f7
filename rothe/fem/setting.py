"""What every discretisation of a case needs to know about it: its scales, and its values outside a domain."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from levysde import CaseError
from levysde.analysis.growth import payoff_growth
from levysde.analysis.moments import moment
from levysde.analysis.reach import Reach, reach
from levysde.analysis.scales import payoff_scale
from levysde.drivers.measure import JumpSide
from levysde.errors import quote
from levysde.model.problem import Query
from levysde.support.arrays import Array
from rothe.fem.jump_rules import Atoms, Resolution, all_atoms, few_atoms
from rothe.fem.singular import SingularBarrier

_MANY_STEPS = 400  # their gamma time has a standard deviation of 5% of T
_JUMP = 0.05  # of the payoff's scale, within 1e-12 of the state's: d^0.11 is still continuous
_NEVER = 1e-16  # a chance so small that the payoff need not be defined where it leads


@dataclass(frozen=True, eq=False)
class Setting:
    """A case, to be solved to an absolute accuracy."""

    query: Query
    accuracy: float

    @cached_property
    def reach(self) -> Reach:
        return reach(self.query)

    @cached_property
    def until_horizon(self) -> Query:
        """The case whose paths end near the time T itself, as they do after many steps."""
        return replace(self.query, steps=max(self.query.steps, _MANY_STEPS))

    @cached_property
    def scale(self) -> float:
        """The size of the payoff's ordinary variation."""
        return payoff_scale(self.query)

    @cached_property
    def growth_rate(self) -> float:
        """The rate at which E|f(Y_t)| may grow in time."""
        return min(moment(self.query, 1).most, 0.9 * self.query.rate)

    @cached_property
    def smooth(self) -> bool:
        """Whether the payoff and the coefficients are known to have no kink."""
        query = self.query
        return query.problem.all_formulas and not any(f.switches() for f in query.problem.functions)

    @cached_property
    def gains(self) -> Array:
        """The largest |a| where the paths mostly are, with axes (state, driver)."""
        y = np.hstack([self.query.starts, self.reach.samples(1e-2, 64)])
        return np.nan_to_num(np.abs(self.query.dynamics.coefficient_at(y, finite=False)), posinf=0).max(-1)

    @cached_property
    def _tilts(self) -> list[float]:
        """For each driver, the rate at which the payoff grows exponentially with the size of a jump."""
        slopes = [np.abs(ray.slope[:, 0]) for ray in payoff_growth(self.query) if ray.slope is not None]
        return np.max([0 * self.gains[0], *(slope @ self.gains for slope in slopes)], axis=0).tolist()

    @cached_property
    def sides(self) -> list[tuple[JumpSide, ...]]:
        """Each driver's measure, as far out as the payoff's growth makes it matter."""
        pairs = zip(self.query.dynamics.drivers, self._tilts, strict=True)
        return [driver.tilted_sides(tilt) if tilt else driver.sides for driver, tilt in pairs]

    @property
    def has_jumps(self) -> bool:
        return any(self.sides)

    @cached_property
    def all_atoms(self) -> list[Atoms]:
        return [all_atoms(driver) for driver in self.query.dynamics.drivers]

    @cached_property
    def singular_barriers(self) -> dict[SingularBarrier, float]:
        """Each barrier at which the noise dies or the drift is infinite, with its `exponent`."""
        query, found = self.query, {}
        for inward, place in zip((1, -1), query.claim.region[0], strict=True):
            if math.isfinite(place):
                room = np.abs(query.starts - place).max() + self.reach.scale[0]
                length = min(room, query.claim.region[0][1] - query.claim.region[0][0]) / 2
                barrier = SingularBarrier(query.dynamics, self.all_atoms, place, inward, float(length))
                if barrier.is_singular:
                    found[barrier] = barrier.exponent
        return found

    def require_no_sticky_jump(self) -> None:
        """Refuse a payoff that jumps on a wall at which paths linger, since elements cannot see one point.

        A noise like d^β with β < ½ holds a path on the wall for a positive time against an inward drift.
        """
        query = self.query
        for inward, wall in zip((1, -1), self.reach.invariant_bounds[0].tolist(), strict=True):
            if query.states > 1 or not math.isfinite(wall) or wall in query.claim.region[0]:
                continue
            length = max(float(self.reach.scale[0]), abs(wall))
            y = wall + inward * length * np.array([[0, 1e-12]])
            (on, beside), push = (
                query.claim.payoff(*y),
                inward * query.dynamics.drift_at(y, finite=False)[0, 0],
            )
            jumps = math.isfinite(on) and abs(on - beside) > _JUMP * self.scale
            if (
                jumps
                and push > 0
                and SingularBarrier(query.dynamics, self.all_atoms, wall, inward, length).exponent > 0.99
            ):
                raise CaseError(
                    f"payoff.f = {quote(query.claim.payoff.text)} jumps at y = {wall:g}, where paths spend a "
                    "positive time. Elements cannot see a point: make f continuous there, or use simulate."
                )

    def few_atoms(self, level: int) -> list[Atoms]:
        """A rule for each driver's jumps. Each level is some tens of times as accurate as the last."""
        horizon = self.query.horizon
        degree = max([0, *(ray.degree for ray in payoff_growth(self.query) if ray.slope is None)])
        negligible = min(self.accuracy / self.scale, 1e-3) * 10.0 ** (-1 - level)
        rules = []
        for driver, tilt in zip(self.query.dynamics.drivers, self._tilts, strict=True):
            spread = driver.spread(horizon) or 1.0
            radius, length = spread * 2.0**-level, 6 * spread * 0.6**level
            rules.append(few_atoms(driver, Resolution(radius, length, horizon, negligible, tilt, degree)))
        return rules

    def outside(self, y: Array, *, finite: bool = True) -> Array:
        """Two values for each y beyond the domain: the one given to u_i there, and a bound on its error."""
        query = self.query
        f = query.claim.value(y, finite=finite)
        compounding = math.exp(min(-query.steps * math.log1p(-self.growth_rate / query.rate), 50))
        with np.errstate(over="ignore"):
            return np.array([f, 2 * (self.scale + compounding * np.abs(f)) * query.claim.inside(y)])

    def landing(self, y: Array, rates: Array) -> Array:
        """`outside(y)` times the rates of the jumps that land there."""
        values = self.outside(y, finite=False)
        undefined = ~np.isfinite(values).all(0)
        self.outside(y[:, undefined & (rates * self.query.horizon > _NEVER)])
        return np.where(undefined, 0, values) * rates
