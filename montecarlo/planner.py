"""Chooses the levels and their paths. Every choice follows from the tallies, so a run repeats exactly."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from levysde.arrays import Array
from levysde.moments import moment
from montecarlo.blocks import Sampling, station
from montecarlo.extrapolation import SMOOTH, Extrapolation
from montecarlo.ladder import Ladder
from montecarlo.level import FIXED_TIME, Level, Reading
from montecarlo.limit import FEWEST_ARRIVALS, MOST_ARRIVALS, is_blurred, limit_reading, unresolved_motion
from montecarlo.regularity import safety_for, unseen_size
from montecarlo.resolution import MOST_STEPS, coarsest_refinement
from montecarlo.sampler_bias import sampler_bias
from montecarlo.tally import Noise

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

    def __init__(self, sampling: Sampling, target: float, budget: float, *, refine: bool) -> None:
        self.sampling, self.scheme, self.case = sampling, sampling.engine.scheme, sampling.engine.case
        self.target, self.budget, self.refine = target, budget, refine
        self.overhead = self.needed = 0.0
        self.unbounded: str | None = None
        self._safety = safety_for(self.scheme) if refine else SMOOTH
        self._first: int | None = None  # the pilot's paths, once they are drawn
        self._unseen = cache(lambda doublings: unseen_size(self.case, 1 << doublings))

    def read_table(self) -> "Planner":
        return self._read(Reading(self.case.steps, self.case.reported_steps))

    def read_limit(self, arrivals: int = FEWEST_ARRIVALS) -> "Planner":
        """At the time T itself if the drivers allow. Otherwise with at least those arrivals to a horizon,
        and enough for the coefficients, for the payoff's variance and for the fastest motion."""
        if self.scheme.reaches_fixed_time:
            return self._read(FIXED_TIME)
        growth = min(moment(self.case, 2).most * self.case.sde.horizon, self.case.steps)
        while True:
            reading = limit_reading(arrivals, blurred := is_blurred(self.case, arrivals))
            coarse = arrivals < 4 * growth or self.scheme.base_refinement(arrivals) > 1
            if not coarse and (
                blurred or unresolved_motion(self.sampling.engine, reading) <= self.target / 8
            ):
                return self._read(reading)
            if arrivals >= MOST_ARRIVALS:
                self._read(reading)
                self.unbounded = f"the mean moves too fast in time for {arrivals:,} arrivals to follow it"
                self.needed = math.inf
                return self
            arrivals *= 2

    def _read(self, reading: Reading) -> "Planner":
        self.reading, self._base, self._first, self.unbounded = reading, 1, None, self._safety.unbounded
        self.needed = math.inf if self.unbounded else 0.0
        self._sampler_bias = cache(lambda count: sampler_bias(self.scheme, self._levels(count)))
        if self.refine:
            left = (self.budget - self.overhead) / 4
            self._base, resolved, spent = coarsest_refinement(
                self.sampling.engine, reading, self.target, left
            )
            self.overhead += spent
            if not resolved and not self.unbounded:
                steps = self._base * reading.arrivals
                self.unbounded = f"{steps:,} steps to a horizon were not seen to follow the motion"
                self.needed = (
                    math.inf if steps >= MOST_STEPS else 100 * _PILOT * self._costs(_FEWEST_LEVELS)[-1]
                )
        return self

    def _levels(self, count: int) -> list[Level]:
        return [Level(self.reading, self._base << index, index > 0) for index in range(count)]

    def _costs(self, count: int) -> Array:
        return np.array([self.sampling.engine.cost(level) for level in self._levels(count)])

    def _ladder(self, paths: Sequence[int]) -> Ladder:
        case, levels = self.case, self._levels(len(paths))
        tallies = [self.sampling.tally(level, count) for level, count in zip(levels, paths, strict=True)]
        noises = [Noise.of(tally, self._unseen(tally.paths.bit_length()), case.z) for tally in tallies]
        rule = Extrapolation(len(levels), self._safety, case.z)
        centres = np.tile(self.sampling.engine.centres, self.reading.outputs)
        return Ladder(
            levels, tallies, noises, rule, self._costs(len(levels)), centres, self._sampler_bias(len(levels))
        )

    @property
    def _left(self) -> float:
        return self.budget - self.overhead

    def pilot(self, most: int | None = None) -> Ladder:
        """The first paths: at most that many on each level, and never fewer than the two for a variance."""
        costs = self._costs(_FEWEST_LEVELS if self.refine else 1)
        paths = most or (_PILOT if _PILOT * costs[0] < _PILOT_SHARE * self.budget else _SHORT_PILOT)
        self._first = self._first or max(int(min(paths, _PILOT, self._left / costs.sum())), 2)
        return self._ladder([self._first] * len(costs))

    def _towards(self, ladder: Ladder, wanted: Sequence[int] | Array, allowed: float) -> Ladder:
        """The ladder with those paths, or with as many of them as the work allowed buys."""
        extra = np.maximum(np.array(wanted, dtype=float) - ladder.paths, 0)
        share = min(1, max(allowed - ladder.work, 0) / max(float(extra @ ladder.costs), 1))
        return self._ladder([int(count) for count in ladder.paths + share * extra])

    def _with_another_level(self, ladder: Ladder, paths: int) -> Ladder | None:
        """If the budget allows that and there is room."""
        count = len(ladder.levels) + 1
        if not self.refine or count > _MOST_LEVELS:
            return None
        work = ladder.work + paths * self._costs(count)[-1]
        if work > self._left:
            self.needed = max(self.needed, 4 * work)  # the new level will want more than its first paths
            return None
        return self._ladder([*map(int, ladder.paths), paths])

    def _takes_more_arrivals(self, ladder: Ladder, most: int) -> bool:
        """Start again with twice the arrivals, if the budget allows that and there is room."""
        if self.reading.arrivals >= most or 4 * ladder.work > self._left:
            return False
        self.overhead += ladder.work
        self.read_limit(2 * self.reading.arrivals)
        return True

    def with_paths(self, paths: int) -> Ladder:
        """That many paths on the coarsest level and what goes with them on the others, within the budget."""
        ladder = pilot = self.pilot(paths)
        while True:
            spreads = pilot.rule.outer_weights * np.sqrt(
                [n.variance.max() for n in pilot.noises] / pilot.costs
            )
            shares = np.minimum(spreads[1:] / spreads[0], 4) if spreads[0] > 0 else np.ones(len(spreads) - 1)
            fewest = min(paths, 256 * math.sqrt(paths))  # so that unseen values count for little
            wanted = [paths, *(station(max(share * paths, fewest)) for share in shares)]
            self.needed = float(wanted @ pilot.costs)
            ladder = self._towards(ladder, wanted, self._left)
            allowed = np.maximum(ladder.stderr, _BIAS_SHARE * self.target)
            if (ladder.time_bias > allowed).any() and self._takes_more_arrivals(ladder, MOST_ARRIVALS // 16):
                return self.with_paths(paths)
            first = int(pilot.paths[0])
            if (ladder.step_bias <= allowed).all() or not (deeper := self._with_another_level(ladder, first)):
                return ladder
            ladder, pilot = deeper, self._ladder([first] * len(deeper.levels))

    def forecast(self, ladder: Ladder) -> float:
        """The work at which that ladder should fit the target."""
        if self.unbounded:
            return ladder.work
        return (
            float(ladder.paths_for(self.target) @ ladder.costs) if ladder.width > self.target else ladder.work
        )

    def within(self) -> Ladder:
        """A ladder whose widest band fits the target, if the budget allows."""
        target, ladder = self.target, self.pilot()
        first = int(ladder.paths[0])
        while ladder.width > target and not self.unbounded:
            self.needed = self.forecast(ladder)
            if ladder.time_bias.max() > _BIAS_SHARE * target and self._takes_more_arrivals(
                ladder, MOST_ARRIVALS
            ):
                return self.within()
            biased = ladder.step_bias.max() > _BIAS_SHARE * target
            if biased and (deeper := self._with_another_level(ladder, first)):
                ladder = deeper
                continue
            floor = float((ladder.step_bias + ladder.time_bias).max()) + ladder.sampler_bias
            if floor > target and ladder.width <= _BIAS_BOUND * floor:
                if not biased or len(ladder.levels) == _MOST_LEVELS:
                    self.needed = math.inf
                break
            wanted = ladder.paths_for(target)
            if wanted @ ladder.costs < _GROWTH[0] * ladder.work:
                wanted = np.maximum(wanted, ladder.paths * _GROWTH[0])
            work = float(wanted @ ladder.costs)
            allowed = self._left * (_TOKEN_SHARE if work > _HOPELESS * self._left else 1)
            if ladder.work + ladder.costs.sum() > _SPENT * allowed:
                break
            self.sampling.expect(self, min(work, allowed))
            wanted = np.maximum(ladder.paths, wanted * min(1, _GROWTH[1] * ladder.work / work))
            ladder = self._towards(ladder, [station(count) for count in wanted], allowed)
        self.sampling.expect(self, ladder.work)
        return ladder
