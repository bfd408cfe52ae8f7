"""Chooses the levels and their paths, and combines them."""

import math
from dataclasses import dataclass

import numpy as np

from levysde.arrays import Array
from levysde.reach import payoff_range
from montecarlo.blocks import Sampling
from montecarlo.extrapolation import ROUGH, SMOOTH, Extrapolation
from montecarlo.sampler_bias import sampler_bias
from montecarlo.scheme import LANES, Level
from montecarlo.tally import Noise, Tally

_PILOT = 16384
_FEWEST = 2048  # on a level whose groups share their thinning
_MOST_LEVELS = 11
_BIAS_SHARE = 0.25  # of the target, that the bias may take before a level is added
_GROWTH = (1.15, 16.0)  # the least and the most by which a round multiplies the paths


@dataclass(frozen=True, eq=False)
class Ladder:
    """Levels with their tallies, and the values that they give."""

    levels: list[Level]
    tallies: list[Tally]
    noises: list[Noise]
    rule: Extrapolation
    costs: Array
    centres: Array
    sampler_bias: float

    @property
    def paths(self) -> Array:
        return np.array([tally.paths for tally in self.tallies], dtype=float)

    @property
    def means(self) -> Array:
        """With axes (level, row)."""
        return np.array([self.tallies[0].mean + self.centres, *(tally.mean for tally in self.tallies[1:])])

    def stderrs(self, paths: Array | None = None) -> Array:
        counts = self.paths if paths is None else paths
        return np.array([noise.stderr(count) for noise, count in zip(self.noises, counts, strict=True)])

    @property
    def values(self) -> Array:
        return self.rule.weights @ self.means

    @property
    def stderr(self) -> Array:
        return self.rule.stderr(self.stderrs())

    @property
    def bias(self) -> Array:
        stderrs = self.stderrs()
        rounding = 1e-14 * np.abs(self.values)
        return (
            self.rule.bias(self.means, stderrs) + self.rule.bias_noise(stderrs) + self.sampler_bias + rounding
        )

    @property
    def certain_bias(self) -> Array:
        """The part of the bias that more paths would not remove, but another level would."""
        return self.rule.bias(self.means, self.stderrs(), certain=True)

    @property
    def width(self) -> float:
        return float((self.rule.z * self.stderr + self.bias).max())

    def split(self, stderr: float) -> Array:
        """The cheapest paths on each level for about that standard error (Giles's allocation)."""
        weights = self.rule.outer_weights
        spreads = weights * np.sqrt([noise.variance.max() for noise in self.noises])
        tails = weights * self.rule.z * [(noise.unseen + noise.skew).max() for noise in self.noises]
        ordinary = spreads / np.sqrt(self.costs) * (spreads @ np.sqrt(self.costs)) / stderr**2
        return np.maximum(ordinary, 2 * tails / stderr).clip(_FEWEST, 1e30)

    def paths_for(self, target: float) -> Array:
        """Paths on each level at which the widest row should fit the target."""
        rule, fixed = self.rule, np.minimum(self.certain_bias + self.sampler_bias, 0.7 * target)
        stderr = 4 * target / rule.z
        for _ in range(200):
            paths = np.maximum(self.split(stderr), self.paths)
            errors = self.stderrs(paths)
            noise = (
                rule.z * rule.stderr(errors)
                + rule.bias_noise(errors)
                + rule.safety * rule.change_stderr(errors)
            )
            if (noise + fixed).max() <= 0.97 * target:
                break
            stderr *= 0.95
        return paths


class Planner:
    """Builds the ladder for the arrivals t_i or, if `terminal`, for the limit."""

    def __init__(self, sampling: Sampling, z: float, *, refine: bool, terminal: bool) -> None:
        self.sampling, self.z, self.refine, self.terminal = sampling, z, refine, terminal
        self.scheme = sampling.engine.scheme
        self.base = self.scheme.base_refinement() if refine else 1
        self._sampler_bias: dict[int, float] = {}

    def _level(self, index: int) -> Level:
        return Level(self.base << index, index > 0, self.terminal)

    def _ladder(self, paths: list[int]) -> Ladder:
        case, levels = self.scheme.case, [self._level(index) for index in range(len(paths))]
        tallies = [
            self.sampling.tally(
                level, count if level.independent_paths else max(-(-count // LANES) * LANES, _FEWEST)
            )
            for level, count in zip(levels, paths, strict=True)
        ]
        noises = [
            Noise.of(tally, level.independent_paths, payoff_range(case, 1 / tally.paths), self.z)
            for level, tally in zip(levels, tallies, strict=True)
        ]
        if len(levels) not in self._sampler_bias:
            self._sampler_bias[len(levels)] = sampler_bias(
                self.scheme, [level.refinement for level in levels]
            )
        rule = Extrapolation(len(levels), SMOOTH if self.scheme.smooth else ROUGH, self.z)
        centres = np.tile(self.sampling.engine.centres, len(tallies[0].mean) // len(case.points))
        costs = np.array([self.sampling.cost(level) for level in levels])
        return Ladder(levels, tallies, noises, rule, costs, centres, self._sampler_bias[len(levels)])

    def with_paths(self, paths: int, target: float) -> Ladder:
        """That many paths on the coarsest level, and on the others what goes with them."""
        for levels in range(3, _MOST_LEVELS + 1) if self.refine else [1]:
            pilot = self._ladder([min(paths, _PILOT)] * levels)
            spreads = pilot.rule.outer_weights * np.sqrt(
                [n.variance.max() for n in pilot.noises] / pilot.costs
            )
            shares = np.minimum(spreads / spreads[0], 4) if spreads[0] > 0 else np.ones(levels)
            fewest = min(
                paths, 256 * math.sqrt(paths)
            )  # keeps the unseen values below the coarsest level's noise
            finer = [
                self.sampling.whole_blocks(self._level(index), max(shares[index] * paths, fewest))
                for index in range(1, levels)
            ]
            ladder = self._ladder([paths, *finer])
            if (ladder.certain_bias <= np.maximum(ladder.stderr, _BIAS_SHARE * target)).all():
                break
        return ladder

    def within(self, target: float, budget: float) -> tuple[Ladder, float]:
        """A ladder whose widest row fits the target if the budget allows, and the cost that this takes."""
        first = _PILOT if _PILOT * self.sampling.cost(self._level(0)) < budget / 200 else _FEWEST
        ladder = self._ladder([first] * (3 if self.refine else 1))
        while ladder.width > target:
            paths, spent = ladder.paths, ladder.paths @ ladder.costs
            if ladder.certain_bias.max() > _BIAS_SHARE * target and len(paths) < _MOST_LEVELS:
                if spent + 2 * first * ladder.costs[-1] > budget:
                    return ladder, 4 * budget
                ladder = self._ladder([*map(int, paths), first])
                continue
            wanted = ladder.paths_for(target)
            if wanted @ ladder.costs < _GROWTH[0] * spent:
                wanted = np.maximum(wanted, paths * _GROWTH[0])
            needed = float(wanted @ ladder.costs)
            hopeless = needed > 8 * budget or (ladder.certain_bias.max() + ladder.sampler_bias) > 2 * target
            allowed = budget / 20 if hopeless else budget
            if spent > 0.9 * allowed or (
                ladder.sampler_bias > 0.7 * target and (wanted <= 1.2 * paths).all()
            ):
                return ladder, needed
            wanted = np.maximum(paths, wanted * min(1, _GROWTH[1] * spent / needed))
            extra = (wanted - paths) * min(1, (allowed - spent) / max((wanted - paths) @ ladder.costs, 1))
            ladder = self._ladder(
                [self.sampling.whole_blocks(*pair) for pair in zip(ladder.levels, paths + extra, strict=True)]
            )
        return ladder, float(ladder.paths @ ladder.costs)
