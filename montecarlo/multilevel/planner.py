"""Chooses the levels and their paths. Every choice follows from the tallies, so a run repeats exactly."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from levysde.analysis.moments import moment
from levysde.support.arrays import Array
from montecarlo.chain.level import FIXED_TIME, Level, Observation
from montecarlo.engines.tally import SamplingError
from montecarlo.execution.scheduler import BlockScheduler, checkpoint_size
from montecarlo.multilevel.estimator import MultilevelEstimator
from montecarlo.multilevel.extrapolation import ORDER_ONE, Extrapolation
from montecarlo.multilevel.limit import (
    FEWEST_ARRIVALS,
    MOST_ARRIVALS,
    is_smooth_in_time,
    limit_observation,
    unresolved_motion,
)
from montecarlo.multilevel.regularity import safety_for, unseen_size
from montecarlo.multilevel.resolution import MOST_STEPS, coarsest_refinement
from montecarlo.multilevel.sampler_bias import sampler_bias

_PILOT = 16384  # paths on each level at first: they give its variance to a few per cent
_SHORT_PILOT = 2048  # for when the longer one would take over `_PILOT_SHARE` of the budget on one level
_PILOT_SHARE = 1 / 200  # three levels then take about a twentieth of it
_FEWEST_LEVELS, _MOST_LEVELS = 3, 12
_BIAS_SHARE = 0.25  # of the target, that a bias may take before the rate is raised
_GROWTH = (1.1, 16.0)  # the least and the most by which a round multiplies the work
_HOPELESS = 8  # times the budget: no forecast is so far off, so spending it all would be in vain
_TOKEN_SHARE = 1 / 20  # of the budget, which is then spent: the band is 4.5 times what all of it would give
_SPENT = 0.85  # of the budget: the rest would narrow the band by under 8%
_BIAS_BOUND = 1.5  # a band within this factor of its bias gains nothing from more paths


class Planner:
    """Builds the ladder of a reading. Unless it is to `refine`, that is the plain chain alone.

    `budget` is the most work, `overhead` what went into choices, and `needed` the forecast for the target.
    `unbounded` says why the bias has no bound, if it has none.
    """

    def __init__(
        self, scheduler: BlockScheduler, target: float, z: float, budget: float, *, refine: bool
    ) -> None:
        self.scheduler, self.scheme, self.query = scheduler, scheduler.engine.scheme, scheduler.engine.query
        self.target, self.z, self.budget, self.refine = target, z, budget, refine
        self.overhead = self.needed = 0.0
        self.unbounded: str | None = None
        self._safety = safety_for(self.scheme) if refine else ORDER_ONE
        self._first: int | None = None  # the pilot's paths, once they are drawn
        self._unseen = cache(lambda doublings: unseen_size(self.query, 1 << doublings))

    def read_table(self) -> "Planner":
        return self._read(Observation(self.query.steps, self.query.reported_steps))

    def read_limit(self, arrivals: int = FEWEST_ARRIVALS) -> "Planner":
        """At the time T itself if the drivers allow. Otherwise with at least those arrivals to a horizon,
        and enough for the coefficients, for the payoff's variance and for the fastest motion."""
        if self.scheme.reaches_fixed_time:
            return self._read(FIXED_TIME)
        growth = min(moment(self.query, 2).most * self.query.horizon, self.query.steps)
        while True:
            observation = limit_observation(arrivals, smooth := is_smooth_in_time(self.query, arrivals))
            coarse = arrivals < 4 * growth or self.scheme.base_refinement(arrivals) > 1
            if not coarse and (
                smooth or unresolved_motion(self.scheduler.engine, observation) <= self.target / 8
            ):
                return self._read(observation)
            if arrivals >= MOST_ARRIVALS:
                self._read(observation)
                self.unbounded = f"the mean moves too fast in time for {arrivals:,} arrivals to follow it"
                self.needed = math.inf
                return self
            arrivals *= 2

    def _read(self, observation: Observation) -> "Planner":
        self.observation, self._base, self._first, self.unbounded = (
            observation,
            1,
            None,
            self._safety.unbounded,
        )
        self.needed = math.inf if self.unbounded else 0.0
        self._sampler_bias = cache(lambda count: sampler_bias(self.scheme, self._levels(count)))
        if self.refine:
            left = (self.budget - self.overhead) / 4
            self._base, resolved, spent = coarsest_refinement(
                self.scheduler.engine, observation, self.target, left
            )
            self.overhead += spent
            if not resolved and not self.unbounded:
                steps = self._base * observation.arrivals
                self.unbounded = f"{steps:,} steps to a horizon were not seen to follow the motion"
                self.needed = (
                    math.inf if steps >= MOST_STEPS else 100 * _PILOT * self._costs(_FEWEST_LEVELS)[-1]
                )
        return self

    def _levels(self, count: int) -> list[Level]:
        return [Level(self.observation, self._base << index, index > 0) for index in range(count)]

    def _costs(self, count: int) -> Array:
        return np.array([self.scheduler.engine.cost(level) for level in self._levels(count)])

    def _estimator(self, paths: Sequence[int]) -> MultilevelEstimator:
        levels = self._levels(len(paths))
        tallies = [self.scheduler.tally(level, count) for level, count in zip(levels, paths, strict=True)]
        errors = [
            SamplingError.of(tally, self._unseen(tally.paths.bit_length()), self.z) for tally in tallies
        ]
        rule = Extrapolation(len(levels), self._safety, self.z)
        centres = np.tile(self.scheduler.engine.centres, self.observation.outputs)
        return MultilevelEstimator(
            levels, tallies, errors, rule, self._costs(len(levels)), centres, self._sampler_bias(len(levels))
        )

    @property
    def _left(self) -> float:
        return self.budget - self.overhead

    def pilot(self, most: int | None = None) -> MultilevelEstimator:
        """The first paths: at most that many on each level, and never fewer than the two for a variance."""
        costs = self._costs(_FEWEST_LEVELS if self.refine else 1)
        paths = most or (_PILOT if _PILOT * costs[0] < _PILOT_SHARE * self.budget else _SHORT_PILOT)
        self._first = self._first or max(int(min(paths, _PILOT, self._left / costs.sum())), 2)
        return self._estimator([self._first] * len(costs))

    def _towards(
        self, estimator: MultilevelEstimator, wanted: Sequence[int] | Array, allowed: float
    ) -> MultilevelEstimator:
        """The ladder with those paths, or with as many of them as the work allowed buys."""
        extra = np.maximum(np.array(wanted, dtype=float) - estimator.paths, 0)
        share = min(1, max(allowed - estimator.work, 0) / max(float(extra @ estimator.costs), 1))
        return self._estimator([int(count) for count in estimator.paths + share * extra])

    def _with_another_level(self, estimator: MultilevelEstimator, paths: int) -> MultilevelEstimator | None:
        """If the budget allows that and there is room."""
        count = len(estimator.levels) + 1
        if not self.refine or count > _MOST_LEVELS:
            return None
        work = estimator.work + paths * self._costs(count)[-1]
        if work > self._left:
            self.needed = max(self.needed, 4 * work)  # the new level will want more than its first paths
            return None
        return self._estimator([*map(int, estimator.paths), paths])

    def _takes_more_arrivals(self, estimator: MultilevelEstimator, most: int) -> bool:
        """Start again with twice the arrivals, if the budget allows that and there is room."""
        if self.observation.arrivals >= most or 4 * estimator.work > self._left:
            return False
        self.overhead += estimator.work
        self.read_limit(2 * self.observation.arrivals)
        return True

    def with_paths(self, paths: int) -> MultilevelEstimator:
        """That many paths on the coarsest level and what goes with them on the others, within the budget."""
        estimator = pilot = self.pilot(paths)
        while True:
            spreads = pilot.rule.envelope_weights * np.sqrt(
                [n.variance.max() for n in pilot.errors] / pilot.costs
            )
            shares = np.minimum(spreads[1:] / spreads[0], 4) if spreads[0] > 0 else np.ones(len(spreads) - 1)
            fewest = min(paths, 256 * math.sqrt(paths))  # so that unseen values count for little
            wanted = [paths, *(checkpoint_size(max(share * paths, fewest)) for share in shares)]
            self.needed = float(wanted @ pilot.costs)
            estimator = self._towards(estimator, wanted, self._left)
            allowed = np.maximum(estimator.stderr, _BIAS_SHARE * self.target)
            if (estimator.time_bias > allowed).any() and self._takes_more_arrivals(
                estimator, MOST_ARRIVALS // 16
            ):
                return self.with_paths(paths)
            first = int(pilot.paths[0])
            if (estimator.step_bias <= allowed).all() or not (
                deeper := self._with_another_level(estimator, first)
            ):
                return estimator
            estimator, pilot = deeper, self._estimator([first] * len(deeper.levels))

    def forecast(self, estimator: MultilevelEstimator) -> float:
        """The work at which that ladder should fit the target."""
        if self.unbounded:
            return estimator.work
        return (
            float(estimator.paths_for(self.target) @ estimator.costs)
            if estimator.width > self.target
            else estimator.work
        )

    def within(self) -> MultilevelEstimator:
        """A ladder whose widest band fits the target, if the budget allows."""
        target, estimator = self.target, self.pilot()
        first = int(estimator.paths[0])
        while estimator.width > target and not self.unbounded:
            self.needed = self.forecast(estimator)
            if estimator.time_bias.max() > _BIAS_SHARE * target and self._takes_more_arrivals(
                estimator, MOST_ARRIVALS
            ):
                return self.within()
            biased = estimator.step_bias.max() > _BIAS_SHARE * target
            if biased and (deeper := self._with_another_level(estimator, first)):
                estimator = deeper
                continue
            floor = float((estimator.step_bias + estimator.time_bias).max()) + estimator.sampler_bias
            if floor > target and estimator.width <= _BIAS_BOUND * floor:
                if not biased or len(estimator.levels) == _MOST_LEVELS:
                    self.needed = math.inf
                break
            wanted = estimator.paths_for(target)
            if wanted @ estimator.costs < _GROWTH[0] * estimator.work:
                wanted = np.maximum(wanted, estimator.paths * _GROWTH[0])
            work = float(wanted @ estimator.costs)
            allowed = self._left * (_TOKEN_SHARE if work > _HOPELESS * self._left else 1)
            if estimator.work + estimator.costs.sum() > _SPENT * allowed:
                break
            self.scheduler.expect(self, min(work, allowed))
            wanted = np.maximum(estimator.paths, wanted * min(1, _GROWTH[1] * estimator.work / work))
            estimator = self._towards(estimator, [checkpoint_size(count) for count in wanted], allowed)
        self.scheduler.expect(self, estimator.work)
        return estimator
