"""How a case is simulated: its samplers, its clock and its coarsest rate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from levysde import Brownian, Case, Driver
from levysde.expression import Function
from levysde.reach import reach
from montecarlo.level import Level
from montecarlo.samplers import AtExponentialTime, Sampler, resolvent, timed_process

Clock: TypeAlias = Literal["shared", "separate"]

TIME = Brownian(mean=1.0)  # the driver of the drift
_FIRST_SPAN = 4
_MOST_BASE = 1024
_LARGEST_CHANGE = 0.3  # of a coefficient in a step of the coarsest level, relative to itself


@dataclass(frozen=True, eq=False)
class Scheme:
    """The Euler-Poisson chain of a case.

    `parts` are the drivers, followed by `TIME` if a drift needs it. A coarse step takes the sum of the
    fine increments. On separate clocks, sums over the same steps would tie the coarse clocks together,
    so only the part `lead` is summed over the chain's own steps.
    """

    case: Case
    parts: tuple[Driver, ...]
    clock: Clock
    lead: int
    drift_cap: float  # a step's drift is at most |y| + this, which stops Euler's explosions
    span: float  # the time for which approximate samplers are tuned: the shorter, the finer

    @classmethod
    def of(cls, case: Case, *, plain: bool = False, clock: Clock | None = None) -> "Scheme":
        """The scheme for a case; if `plain`, the paper's, with its drift uncapped."""
        sde = case.sde
        parts = (*sde.drivers, *([TIME] if sde.drift else []))
        gain = sde.coefficient[0][0].constant
        if sde.drift and sde.states == len(sde.drivers) == 1 and gain and sde.drift[0].constant and not clock:
            parts = (replace(parts[0], mean=parts[0].b + sde.drift[0].constant / gain, growth=None),)
        shared = len(parts) == 1 or (
            not clock
            and not case.has_barrier
            and all(timed_process(part, _FIRST_SPAN * sde.horizon) for part in parts)
        )
        sizes = np.abs(sde.coefficient_at(case.starts)).mean(2) / reach(case).scale[:, None]
        lead = int(np.argmax(sizes.sum(0) * [driver.spread(sde.horizon) for driver in sde.drivers]))
        varying = sde.drift and any(entry.constant is None for entry in sde.drift)
        cap = float(np.ptp(reach(case).box(0.1), axis=1).max()) if varying and not plain else math.inf
        return cls(case, parts, "shared" if shared else "separate", lead, cap, _FIRST_SPAN * sde.horizon)

    @property
    def gains(self) -> tuple[tuple[Function, ...], ...]:
        """What multiplies the increments, with axes (state, part)."""
        sde = self.case.sde
        if sde.drift is None or len(self.parts) == len(sde.drivers):
            return sde.coefficient
        return tuple((*row, push) for row, push in zip(sde.coefficient, sde.drift, strict=True))

    @property
    def draws_time(self) -> bool:
        """Whether a step draws one time, and then every part at that time."""
        return self.clock == "shared" and len(self.parts) > 1

    @property
    def exact(self) -> bool:
        """Whether the plain chain already has the law of Y at the arrivals."""
        constant = all(function.constant is not None for function in self.case.sde.functions)
        return constant and self.clock == "shared" and None in (self.case.lower, self.case.upper)

    def rate(self, level: Level) -> float:
        """The steps of the level's finer chain in a unit of time."""
        return level.refinement * level.reading.arrivals / self.case.sde.horizon

    def samplers(self, rate: float) -> list[Sampler]:
        """A sampler for each part."""
        horizon = self.span
        if self.draws_time:
            processes = [(part, timed_process(part, horizon)) for part in self.parts]
            return [AtExponentialTime(part, rate, process) for part, process in processes if process]
        return [resolvent(part, rate, extremes=self.case.has_barrier, horizon=horizon) for part in self.parts]

    @cached_property
    def _steepness(self) -> list[float]:
        """For each part, the typical spectral radius of the Jacobian of its gains."""
        box = reach(self.case)
        y, units = (
            np.hstack([self.case.starts[:, :50], box.samples(0.3, 200)]),
            box.scale / box.scale[:, None],
        )
        radii = []
        for column in zip(*self.gains, strict=True):
            slopes = np.array([[entry.derivative(k)(*y) for k in range(len(y))] for entry in column])
            jacobians = np.nan_to_num(slopes.transpose(2, 0, 1)).clip(-1e100, 1e100) * units
            radii.append(float(np.median(np.abs(np.linalg.eigvals(jacobians)).max(1))))
        return radii

    def base_refinement(self, arrivals: int) -> int:
        """The least multiple of that many steps at which a typical one changes the coefficients little."""
        horizon, refinement = self.case.sde.horizon, 1
        while refinement < _MOST_BASE:
            share = 1 / (refinement * arrivals)
            moves = [
                min(part.spread(share * horizon), part.spread(horizon) * math.sqrt(share))
                + abs(part.b) * share * horizon
                for part in self.parts
            ]
            if np.dot(self._steepness, moves) <= _LARGEST_CHANGE:
                break
            refinement *= 2
        return refinement

    def cost(self, level: Level) -> float:
        """The work of one path from every point, in steps of the simplest chain."""
        case, reading, chains = self.case, level.reading, 1 + level.coupled
        draws = sum(sampler.cost for sampler in self.samplers(self.rate(level)))
        draws *= 2 if level.coupled and self.clock == "separate" else 1
        width = len(case.points) * case.sde.states * chains
        slowest = reading.steps[-1] + 2.5 * math.sqrt(reading.steps[-1] * (1 - 1 / level.refinement))
        step = draws * 2 / 3 + width * (1 + len(self.parts)) / 6
        return slowest * level.refinement * step + width * len(reading.steps) / 2
