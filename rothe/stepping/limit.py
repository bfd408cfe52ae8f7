"""The solution in true time, period by period: by Arnoldi's method if nothing changes, or collocation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from levysde.support.arrays import Array
from rothe.stepping import krylov
from rothe.stepping.collocation import Collocation, Step, radau
from rothe.stepping.discretisation import Discretisation
from rothe.stepping.periods import Period, periods
from rothe.stepping.scales import error_units, fastest_frequency, occupation
from rothe.stepping.stepper import Side

_SOLVER_SHARE = 0.1  # of the tolerance, for GMRES in all the steps together
_SHORTEST = 1e-9  # of the horizon: a function that jumps within such a step does next to no harm
_FIRST_STEP = 100  # of the horizon, in misfits: a kink's misfit is a hundredth of that share
_SNAPSHOTS = 32  # at most, evenly in time, so that the rough states after a start are seldom among them


@dataclass(frozen=True)
class Steps:
    """How to collocate: with that many `stages`, in steps with the given `ends` or else the given `misfit`.

    A step's misfit is the highest coefficient of its polynomial, as a mean over the places of paths and as a
    share of the payoff's scale. It only steers: the error at the step's end is of twice the order.
    """

    stages: int
    misfit: float
    ends: tuple[float, ...] = ()


@dataclass(eq=False)
class Evolution:
    """u, from the payoff up to the time that has been reached.

    Attributes:
        u: its values at the nodes.
        error: a bound on the error of Arnoldi's method and of GMRES, relative to the payoff's size. It is
            infinite if the horizon was not reached. That of collocation itself is not part of it.
        early: u after a short time.
        snapshots: u at some later times.
        ends, misfit: the ends of the collocation steps, and their largest misfit.
        rule: rows (calendar time, weight) that integrate over the horizon as the steps did.
    """

    u: Array
    early: Array
    error: float = 0.0
    snapshots: list[Array] = field(default_factory=list)
    ends: list[float] = field(default_factory=list)
    misfit: float = 0.0
    rule: list[tuple[float, float]] = field(default_factory=list)


class _Integrator:
    """Carries one `Evolution` through the periods."""

    def __init__(self, discretisation: Discretisation, side: Side, tolerance: float, steps: Steps) -> None:
        self.latest, self.side, self.tolerance, self.steps = discretisation, side, tolerance, steps
        self.setting, self.units = discretisation.setting.whole, error_units(discretisation)
        self.query, self.weights = self.setting.query, occupation(discretisation)
        start = side(discretisation).start
        self.found, self.watched = Evolution(start, start), 0.0
        rough = not self.setting.smooth or self.query.claim.has_barrier
        self.length = self.query.horizon * (_FIRST_STEP * steps.misfit if rough else 1)

    def _equations(self, time: float) -> Discretisation:
        self.latest = self.latest.at(time)
        return self.latest

    def _watch(self, left: float, early: Array, states: list[Array]) -> None:
        if not self.watched:
            self.found.early = early
        if left >= min(self.watched + self.query.horizon / _SNAPSHOTS, self.query.horizon):
            self.found.snapshots += states
            self.watched = left

    def _exponentiate(self, period: Period) -> None:
        found, date = self.found, period.date(period.middle)
        equations, tolerance = self._equations(date), self.tolerance * (period.length / period.horizon)
        side = self.side(equations)._replace(start=found.u)
        part = krylov.evolve(equations, side, period.length, tolerance)
        found.u, found.error = part.final, found.error + part.error
        found.rule.append((date, period.length))
        self._watch(period.end, part.early, part.snapshots)

    def _misfit(self, step: Step) -> float:
        return float(self.weights @ np.abs(step.highest)) / self.setting.scale

    def _allowed(self, step: Step) -> float:
        """The length at which a step would have the misfit, if that length also follows the fastest wave.

        Every collocation damps a wave that turns by much more than a radian a stage, so no comparison of
        two would show its loss. A step that long must leave out no more than the tolerance itself.
        """

        def length_for(excess: float) -> float:
            return step.length / max(excess, 1e-300) ** (1 / self.steps.stages)

        frequency = fastest_frequency(self.latest, self.query.horizon)
        following = min(
            length_for(self._misfit(step) / self.steps.misfit), self.steps.stages / (frequency or 1e-300)
        )
        return max(following, length_for(float(np.abs(step.highest / self.units).max()) / self.tolerance))

    def _steps(self, period: Period, tolerance: float) -> Iterator[Step]:
        method = Collocation(self._equations, self.side, period, self.steps.stages, self.units, tolerance)
        if self.steps.ends:
            return method.through(self.found.u, self.steps.ends)
        return method.adaptive(self.found.u, self.length, _SHORTEST * period.horizon, self._allowed)

    def _collocate(self, period: Period) -> None:
        found, rule = self.found, radau(self.steps.stages)
        tolerance = _SOLVER_SHARE * self.tolerance * period.length / period.horizon
        most = self.setting.tuning.most_time_steps
        for count, step in enumerate(self._steps(period, tolerance), 1):
            found.u, found.misfit = step.last, max(found.misfit, self._misfit(step))
            found.ends.append(step.end)
            found.error += tolerance
            found.rule += zip(
                map(period.date, step.start + step.length * rule.nodes),
                step.length * rule.weights,
                strict=True,
            )
            self._watch(step.end, found.u, [found.u])
            if count > most:
                found.error = math.inf
                return
        self.length = math.inf

    def run(self) -> Evolution:
        for period in periods(self.query):
            (self._exponentiate if period.constant else self._collocate)(period)
            if self.found.error == math.inf:
                break
        return self.found


def evolve(discretisation: Discretisation, side: Side, tolerance: float, steps: Steps) -> Evolution:
    """u(T) for that right-hand side, with a `tolerance` that is a share of the payoff's size."""
    return _Integrator(discretisation, side, tolerance, steps).run()
