"""Chooses the levels and their paths. Every choice follows from the tallies, so a run repeats exactly."""

import math
from functools import cache

import numpy as np

from levysde.moments import moment
from montecarlo.blocks import Sampling, station
from montecarlo.extrapolation import SMOOTH, Extrapolation
from montecarlo.ladder import Ladder
from montecarlo.level import Level, Reading
from montecarlo.limit import FEWEST_ARRIVALS, MOST_ARRIVALS, is_blurred, limit_reading
from montecarlo.regularity import safety_for, unseen_size
from montecarlo.sampler_bias import sampler_bias
from montecarlo.tally import Noise

_PILOT = 16384
_SHORT_PILOT = 2048  # for when paths are dear
_FEWEST_LEVELS, _MOST_LEVELS = 3, 12
_BIAS_SHARE = 0.25  # of the target, that a bias may take before the rate is raised
_GROWTH = (1.1, 16.0)  # the least and the most by which a round multiplies the work


class Planner:
    """Builds the ladder of a reading. Unless it is to `refine`, that is the plain chain alone."""

    def __init__(self, sampling: Sampling, reading: Reading, *, refine: bool) -> None:
        self.sampling, self.scheme, self.case = sampling, sampling.engine.scheme, sampling.engine.case
        self.reading, self.refine = reading, refine
        self._base = self.scheme.base_refinement(reading.arrivals) if refine else 1
        self._safety = safety_for(self.case) if refine else SMOOTH
        self._unseen = cache(lambda doublings: unseen_size(self.case, 1 << doublings))
        self._sampler_bias = cache(lambda count: sampler_bias(self.scheme, self._levels(count)))

    @classmethod
    def for_limit(cls, sampling: Sampling, arrivals: int = FEWEST_ARRIVALS) -> "Planner":
        """With at least those arrivals, and enough for the coefficients and for the payoff's variance."""
        scheme = sampling.engine.scheme
        growth = min(moment(scheme.case, 2).most * scheme.case.sde.horizon, scheme.case.steps)
        while arrivals < MOST_ARRIVALS and (arrivals < 4 * growth or scheme.base_refinement(arrivals) > 1):
            arrivals *= 2
        return cls(
            sampling, limit_reading(arrivals, is_blurred(scheme.case, arrivals)), refine=not scheme.exact
        )

    def _with_more_arrivals(self) -> "Planner":
        return Planner.for_limit(self.sampling, 2 * self.reading.arrivals)

    def _levels(self, count: int) -> list[Level]:
        return [Level(self.reading, self._base << index, index > 0) for index in range(count)]

    def _ladder(self, paths: list[int]) -> Ladder:
        case, levels = self.case, self._levels(len(paths))
        tallies = [self.sampling.tally(level, count) for level, count in zip(levels, paths, strict=True)]
        noises = [Noise.of(tally, self._unseen(tally.paths.bit_length()), case.z) for tally in tallies]
        rule = Extrapolation(len(levels), self._safety, case.z)
        centres = np.tile(self.sampling.engine.centres, self.reading.outputs)
        costs = np.array([self.sampling.cost(level) for level in levels])
        return Ladder(levels, tallies, noises, rule, costs, centres, self._sampler_bias(len(levels)))

    def with_paths(self, paths: int, target: float) -> Ladder:
        """That many paths on the coarsest level, and on the others what goes with them."""
        counts = range(_FEWEST_LEVELS, _MOST_LEVELS + 1) if self.refine else [1]
        for count in counts:
            pilot = self._ladder([min(paths, _PILOT)] * count)
            spreads = pilot.rule.outer_weights * np.sqrt(
                [n.variance.max() for n in pilot.noises] / pilot.costs
            )
            shares = np.minimum(spreads[1:] / spreads[0], 4) if spreads[0] > 0 else np.ones(count - 1)
            fewest = min(paths, 256 * math.sqrt(paths))  # so that unseen values count for little
            ladder = self._ladder([paths, *(station(max(share * paths, fewest)) for share in shares)])
            allowed = np.maximum(ladder.stderr, _BIAS_SHARE * target)
            if (ladder.time_bias > allowed).any() and self.reading.arrivals < MOST_ARRIVALS // 16:
                return self._with_more_arrivals().with_paths(paths, target)
            if (ladder.step_bias <= allowed).all():
                break
        return ladder

    def within(self, target: float, budget: float) -> tuple[Ladder, float]:
        """A ladder whose widest band fits the target if the budget allows, and the work that this takes."""
        first = _PILOT if _PILOT * self.sampling.cost(self._levels(1)[0]) < budget / 200 else _SHORT_PILOT
        ladder = self._ladder([first] * (_FEWEST_LEVELS if self.refine else 1))
        while ladder.width > target:
            paths, spent = ladder.paths, float(ladder.paths @ ladder.costs)
            more_arrivals = ladder.time_bias.max() > _BIAS_SHARE * target
            if more_arrivals and self.reading.arrivals < MOST_ARRIVALS and 4 * spent < budget:
                return self._with_more_arrivals().within(target, budget - spent)
            more_levels = ladder.step_bias.max() > _BIAS_SHARE * target
            if more_levels and len(paths) < _MOST_LEVELS and spent + 2 * first * ladder.costs[-1] < budget:
                ladder = self._ladder([*map(int, paths), first])
                continue
            wanted = ladder.paths_for(target)
            if wanted @ ladder.costs < _GROWTH[0] * spent:
                wanted = np.maximum(wanted, paths * _GROWTH[0])
            needed = float(wanted @ ladder.costs)
            floor = float((ladder.step_bias + ladder.time_bias).max()) + ladder.sampler_bias
            if floor > target and ladder.width < 1.5 * floor:
                return ladder, math.inf
            allowed = budget / 20 if needed > 8 * budget else budget  # no use spending it all in vain
            if spent > 0.85 * allowed:
                return ladder, needed
            wanted = np.maximum(paths, wanted * min(1, _GROWTH[1] * spent / needed))
            extra = (wanted - paths) * min(
                1, (allowed - spent) / max(float((wanted - paths) @ ladder.costs), 1)
            )
            ladder = self._ladder([station(count) for count in paths + extra])
        return ladder, float(ladder.paths @ ladder.costs)
