"""Refines the grid and lengthens the period until neither changes the values."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import get_args

import numpy as np

from crosscheck.spectral.collocation import Collocation
from crosscheck.spectral.errors import NotConverged
from crosscheck.spectral.grid import INNER, PeriodicGrid
from crosscheck.spectral.symbols import Law
from levysde import Case, CaseError, Expression
from levysde.analysis.moments import require_finite_mean
from levysde.analysis.reach import reach
from levysde.analysis.scales import payoff_scale
from levysde.case import tolerance_of
from levysde.errors import quote
from levysde.model.terms import Drift, Noise
from levysde.support.arrays import Array
from levysde.support.validation import POSITIVE

_RATIO = {1: 1.5, 2: 1.25}  # between successive spacings and periods, by number of states
_FIRST_COUNT = {1: 160, 2: 34}  # nodes along an axis: few enough that the first dense grids cost little
_AIM = {1: 1e-4, 2: 1e-2}  # the default accuracy, as a share of the tolerance
_USEFUL = 0.25  # of the tolerance: with a larger error the reference is no judge
_SAFETY = 3.0  # times a change, which bounds the error left if a refinement takes a quarter or more off it
_ROUNDING = 1e-12  # of the payoff's size: what transforms and dense solves may lose in double precision
_IN_WINDOW = 0.4  # the window's least value at the states that count as seen by the grid
_GRID_FIRST = (
    4  # a coarse grid also makes two periods differ, so its error is weighted by this against theirs
)
# The effort that is spent whatever the trend, since the error can stand still until a grid resolves the
# solution and then fall at once. It covers every dense grid but the largest.
_PATIENCE = 3.5
_LEAST_GAIN = 2.0  # by which a refinement is hoped to divide the error, even if the last ones did not


@dataclass
class Allowance:
    """Work in about seconds of one core, which several calls may draw on in turn.

    Once a call has a useful result, it refines that only while its own work stays below `polish`,
    which leaves the rest to the calls that follow.
    """

    left: float
    polish: float = math.inf


@dataclass(frozen=True, eq=False)
class Reference:
    """Values and estimates from above of their errors, with axes (reported step, point)."""

    values: Array
    errors: Array


def reference(
    case: Case, law: Law = "rothe", *, accuracy: float | None = None, effort: float | Allowance = 10.0
) -> Reference:
    """One law's table by Fourier collocation, for one or two states and no barrier.

    The error falls faster than any power of the spacing for smooth data. It is measured, by solving
    again on a coarser grid and on a shorter period. A `NotConverged` says why there is no answer.

    Args:
        law: "rothe" is u_i, "chain" the plain Euler-Poisson chain on one clock, "separate" that chain
            with a clock for each driver and the drift, and "fixed" E f(Y_{iT/n}).
        accuracy: the error to aim for; by default 1e-4 of the tolerance (1e-2 for two states). If the
            effort runs out first, a result within a quarter of the tolerance is still returned.
        effort: the most work, in about seconds of one core. It is counted, not timed, so results repeat.
            The search ends sooner if its trend shows that this much cannot give a useful result.
    """
    if law not in get_args(Law):
        raise CaseError(f"law must be one of {', '.join(get_args(Law))}, not {quote(law)}.")
    query = case.query
    if query.timed or query.dynamics.events or query.claim.functions[1:] or not query.reported_steps:
        raise NotConverged("it has no time, jump events, discount or running term, and needs steps")
    query.dynamics.require_only(Noise, Drift, method="the spectral reference")
    states, tolerance = query.states, tolerance_of(case)
    if states > 2:
        raise NotConverged(f"it covers one or two states, not {states}")
    if query.claim.has_barrier:
        raise NotConverged("a periodic grid cannot hold a barrier")
    require_finite_mean(query)
    aim = _AIM[states] * tolerance if accuracy is None else POSITIVE("accuracy", accuracy)
    useful = max(aim, _USEFUL * tolerance)
    if not isinstance(effort, Allowance):
        effort = Allowance(POSITIVE("effort", effort))
    best = _Search(Collocation(query, law), aim, useful, effort).run()
    if best is None:
        raise NotConverged("the case has too many steps and points for the work allowed")
    if not best.error <= useful:
        cause = (
            "the solution is too rough for its grid, or has too many scales"
            if best.grid_error >= best.period_error
            else "the paths reach too far for its period"
        )
        size = f"is still {best.error:.1g}" if math.isfinite(best.error) else "grows"
        raise NotConverged(f"{cause}: on {best.nodes:,} nodes its error {size}")
    return Reference(best.values, np.full_like(best.values, best.error))


def limit(case: Case, *, accuracy: float | None = None, effort: float | Allowance = 10.0) -> Reference:
    """E f(Y_T), with the one axis (point,). The arguments are those of `reference`."""
    last = case.replace(compare_at=[case.steps], tolerance=tolerance_of(case))
    found = reference(last, "fixed", accuracy=accuracy, effort=effort)
    return Reference(found.values[0], found.errors[0])


@dataclass(frozen=True, eq=False)
class _Attempt:
    values: Array
    grid_error: float
    period_error: float
    rounding: float
    nodes: int

    @property
    def error(self) -> float:
        return self.grid_error + self.period_error + self.rounding


class _Search:
    """Walks over the grids (finer, longer), where each index counts powers of the ratio.

    An attempt's error is estimated from its distances to the next coarser grid and to the next shorter
    period. If the error falls by a factor r > 1 in one refinement, it is that distance over r - 1, which
    the safety factors stand for. The part that dominates is refined next.
    """

    def __init__(self, method: Collocation, aim: float, useful: float, effort: Allowance) -> None:
        query = method.query
        self.method, self.aim, self.useful, self.effort = method, aim, useful, effort
        self.spent = 0.0
        self.errors: list[float] = []  # of the attempts so far
        self.ratio = _RATIO[query.states]
        self.solved: dict[tuple[int, int], Array] = {}
        self.reach = reach(query)
        # A step in a coefficient falls anywhere between two nodes, so two grids may agree by chance.
        self.irregular = any(not isinstance(f, Expression) or f.switches() for f in query.dynamics.functions)
        tail_index = min(driver.moment_order for driver in query.dynamics.drivers)
        # Power tails make the error of the period fall like period^-index, which can be slow.
        self.heavy = tail_index < math.inf
        self.period_safety = max(_SAFETY, 1.5 / (self.ratio ** min(tail_index, 2) - 1))
        rarest = max(aim / payoff_scale(query), 1e-12 if query.states == 1 else 1e-4)
        box = self.reach.box(min(rarest, 1e-2) if not self.heavy else 0.1)
        self.centre = box.mean(1)
        margin = np.abs(query.starts - self.centre[:, None]).max(1) * 2
        self.half = np.maximum(np.ptp(box, axis=1) / 2, np.maximum(margin, self.reach.scale)) / INNER

    def grid(self, finer: int, longer: int) -> PeriodicGrid:
        states = len(self.half)
        count = _odd_and_smooth(_FIRST_COUNT[states] * self.ratio ** (finer + longer), self.method.constant)
        return PeriodicGrid(self.centre, self.half * self.ratio**longer, (count,) * states)

    def run(self) -> _Attempt | None:
        """The last attempt. The one with the least estimate might only have been lucky."""
        last, finer, longer = None, 0, 0
        while True:
            try:
                attempt = self._attempt(finer, longer)
            except NotConverged:  # a longer period may reach where a formula overflows
                if last is None:
                    raise
                return last
            if attempt is None or attempt.error <= max(self.aim, 2 * attempt.rounding):
                return attempt or last
            last = attempt
            self.errors.append(attempt.error)
            if _GRID_FIRST * attempt.grid_error >= attempt.period_error:
                finer += 1
            else:
                longer += 1

    def _worth(self, cost: float, finer: int, longer: int) -> bool:
        """Whether to pay for the next attempt.

        Past `_PATIENCE`, a result that is not yet useful must be on course to become so. Each attempt
        that can still be paid for is credited with the square of the better of the last two gains, since
        spectral convergence speeds up.
        """
        if cost > self.effort.left:
            return False
        if self.errors and self.errors[-1] <= self.useful:
            return self.spent + cost <= self.effort.polish
        if len(self.errors) < 3 or self.spent + cost <= _PATIENCE:  # a trend takes two gains
            return True
        gains = [before / after for before, after in pairwise(self.errors[-3:]) if before < math.inf]
        gain, hoped = max([_LEAST_GAIN, *gains]), self.errors[-1]
        while cost <= self.effort.left and hoped > self.useful:
            hoped, finer = hoped / gain / gain, finer + 1
            cost += self.method.cost(self.grid(finer, longer))
        return hoped <= self.useful

    def _attempt(self, finer: int, longer: int) -> _Attempt | None:
        keys = [(finer, longer), (finer - 1, longer), (finer, longer - 1)]
        if self.irregular:
            keys += [(finer - 2, longer), (finer - 3, longer)]
        missing = {key: self.grid(*key) for key in keys if key not in self.solved}
        cost = sum(map(self.method.cost, missing.values()))
        if not self._worth(cost, finer, longer):
            return None
        self.effort.left -= cost
        self.spent += cost
        self.solved |= {key: self.method.values(grid) for key, grid in missing.items()}
        values, coarse, short, *coarser = (self.solved[key] for key in keys)
        grid = self.grid(finer, longer)
        unseen, size = self._payoff_sizes(grid)
        return _Attempt(
            values,
            max([_SAFETY * _distance(values, coarse), *(_distance(values, other) for other in coarser)]),
            self.period_safety * _distance(values, short) + unseen,
            _ROUNDING * size,
            grid.size,
        )

    def _outside(self, grid: PeriodicGrid, probability: float, count: int) -> Array:
        """States beyond the window that paths reach with that probability, where the payoff is defined."""
        y = self.reach.samples(probability, count)
        return y[:, (grid.window(y) < _IN_WINDOW) & np.isfinite(self.method.query.claim.payoff(*y))]

    def _payoff_sizes(self, grid: PeriodicGrid) -> tuple[float, float]:
        """What values of the payoff unlike any in the window could add, and the largest in the window.

        Two periods agree on a payoff that is flat in both, so their difference alone would miss this.
        """
        method, unseen = self.method, 0.0
        inside = method.bounded_payoff(grid.nodes[:, grid.window(grid.nodes) > _IN_WINDOW])
        for probability in 10.0 ** -np.arange(1, 13):
            far = method.bounded_payoff(self._outside(grid, probability, 200))
            excess = np.abs(far - far.clip(inside.min(), inside.max())).max(initial=0)
            unseen = max(unseen, probability * excess)
        if self.heavy:
            unseen = max(unseen, self._misplaced_tails(grid, float(inside.mean())))
        envelope = float(sum(method.envelope(tilt).max() for tilt in method.tilts))
        return unseen * envelope, float(np.abs(inside).max()) * envelope

    def _misplaced_tails(self, grid: PeriodicGrid, mean: float) -> float:
        """What power tails add by wrapping around, to meet the payoff's `mean` and not its far values.

        The two tails' errors may cancel at one period and not at the next, so differences can miss this.
        """
        worst = 0.0
        for probability in 10.0 ** -np.arange(0.5, 12, 0.5):
            y = self._outside(grid, probability, 400)
            far, side = self.method.bounded_payoff(y), 2 ** np.arange(len(y)) @ (y > grid.centre[:, None])
            gaps = sum(abs(far[side == one].mean() - mean) for one in np.unique(side))
            worst = max(worst, _SAFETY * probability * gaps)
        return worst


def _distance(one: Array, other: Array) -> float:
    finite = np.isfinite(one).all() and np.isfinite(other).all()
    return float(np.abs(one - other).max()) if finite else math.inf


def _odd_and_smooth(count: float, large: bool) -> int:
    """An odd number from `count` on; if it may be large, one with small factors, for the FFT's sake."""
    number = int(count) | 1
    while large and number > 200 and pow(3 * 5 * 7 * 11, 64, number):
        number += 2
    return number
