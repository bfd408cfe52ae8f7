"""How a case is simulated: its samplers, its clock and its coarsest rate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from levysde import Brownian, Case, Driver
from levysde.reach import reach, usual_states
from montecarlo.boundaries import Boundary, boundaries, live_interval
from montecarlo.level import Level
from montecarlo.samplers import Sampler, resolvent, timed_process, timed_sampler

Clock: TypeAlias = Literal["shared", "separate"]

TIME = Brownian(mean=1.0)  # the driver of the drift
_FIRST_SPAN = 4
_MOST_STEPS = 1 << 16  # to a horizon, that the coefficients' steepness may ask for
_FEWEST_FIXED_STEPS = 8  # to a horizon: with fewer, the levels' differences do not yet fall by half
_FEWEST_SINGULAR_STEPS = 64  # likewise near a singular boundary, where the bias first stands still
_LARGEST_CHANGE = 0.3  # of a coefficient in a step of the coarsest level, relative to itself


@dataclass(frozen=True, eq=False)
class Scheme:
    """The Euler-Poisson chain of a case.

    `parts` are the drivers, followed by `TIME` if a drift needs it. A coarse step takes the sum of the
    fine increments. On separate clocks, sums over the same steps would tie the coarse clocks together,
    so only the part `lead` is summed over the chain's own steps. A `plain` scheme is the paper's, with
    none of the step's guards. `slopes` are drivers' drifts that have been moved into `TIME`'s part.
    """

    case: Case
    parts: tuple[Driver, ...]
    clock: Clock
    lead: int
    plain: bool
    slopes: dict[int, float]
    span: float  # the time for which approximate samplers are tuned: the shorter, the finer

    @classmethod
    def of(cls, case: Case, *, plain: bool = False, clock: Clock | None = None) -> "Scheme":
        sde, slopes = case.sde, {}
        kills = np.isfinite(case.interval if plain else live_interval(case)).any()
        parts = (*sde.drivers, *([TIME] if sde.drift else []))
        gain = sde.coefficient[0][0].constant
        if sde.drift and sde.states == len(sde.drivers) == 1 and gain and sde.drift[0].constant and not clock:
            parts = (replace(parts[0], mean=parts[0].b + sde.drift[0].constant / gain, growth=None),)
        elif kills and not plain and len(parts) > 1 and all(part.finite_variation for part in parts):
            # Opposite drifts on separate clocks would carry a path over a barrier that their sum avoids.
            slopes = {j: driver.path_drift for j, driver in enumerate(sde.drivers) if driver.path_drift}
            still = [replace(d, mean=d.b - d.path_drift, growth=None) for d in sde.drivers]
            parts = (*still, TIME) if slopes else parts
        shared = len(parts) == 1 or (
            not clock and not kills and all(timed_process(part, _FIRST_SPAN * sde.horizon) for part in parts)
        )
        sizes = np.abs(sde.coefficient_at(case.starts)).mean(2) / reach(case).scale[:, None]
        lead = int(np.argmax(sizes.sum(0) * [driver.spread(sde.horizon) for driver in sde.drivers]))
        return cls(
            case, parts, "shared" if shared else "separate", lead, plain, slopes, _FIRST_SPAN * sde.horizon
        )

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The barriers at which the chain is killed."""
        return self.case.interval if self.plain else live_interval(self.case)

    @property
    def kills(self) -> bool:
        return bool(np.isfinite(self.interval).any())

    @cached_property
    def layers(self) -> list[Boundary]:
        """The singular barriers that paths are kept away from, and killed at by their weights."""
        found = () if self.plain else boundaries(self.case)
        return [one for one in found if one.needs_layer]

    @property
    def has_time(self) -> bool:
        return len(self.parts) > len(self.case.sde.drivers)

    @property
    def caps_drift(self) -> bool:
        """Whether a step's drift is at most |y| + `width`."""
        return not self.plain and any(entry.constant is None for entry in self.case.sde.drift or ())

    @cached_property
    def width(self) -> float:
        """Of the region that paths visit."""
        usual = 4 * np.ptp(usual_states(self.case), axis=1)  # more than the box, unless that has run away
        return float(np.minimum(np.ptp(reach(self.case).box(0.1), axis=1), usual).max())

    @property
    def reaches_fixed_time(self) -> bool:
        """Whether steps can end at a given time, and no clocks of their own have been asked for."""
        timed = len(self.samplers(self.case.rate, timed=True)) == len(self.parts)
        return timed and (self.clock == "shared" or self.kills)

    @property
    def draws_time(self) -> bool:
        """Whether a step draws one time, and then every part at that time."""
        return self.clock == "shared" and len(self.parts) > 1

    @property
    def exact(self) -> bool:
        """Whether the plain chain already has the law of Y at the arrivals."""
        constant = all(function.constant is not None for function in self.case.sde.functions)
        return constant and self.clock == "shared" and not np.isfinite(self.interval).all()

    def has_own_clocks(self, level: Level) -> bool:
        return self.clock == "separate" and not level.reading.fixed

    def rate(self, level: Level) -> float:
        """The steps of the level's finer chain in a unit of time."""
        return level.steps / self.case.sde.horizon

    def samplers(self, rate: float, *, timed: bool = False) -> list[Sampler]:
        """A sampler for each part; if `timed`, ones that can be given the time."""
        if timed or self.draws_time:
            found = (timed_sampler(part, rate, self.span, extremes=self.kills) for part in self.parts)
            return [sampler for sampler in found if sampler]
        return [resolvent(part, rate, extremes=self.kills, horizon=self.span) for part in self.parts]

    def samplers_of(self, level: Level) -> list[Sampler]:
        return self.samplers(self.rate(level), timed=level.reading.fixed)

    @cached_property
    def _steepness(self) -> list[float]:
        """For each part, the typical spectral radius of the Jacobian of its gains."""
        box = reach(self.case)
        y, units = (
            np.hstack([self.case.starts[:, :50], usual_states(self.case)]),
            box.scale / box.scale[:, None],
        )
        sde, radii = self.case.sde, []
        for column in (*zip(*sde.coefficient, strict=True), *([sde.drift] if sde.drift else [])):
            slopes = np.array([[entry.derivative(k)(*y) for k in range(len(y))] for entry in column])
            jacobians = np.nan_to_num(slopes.transpose(2, 0, 1)).clip(-1e100, 1e100) * units
            radii.append(float(np.median(np.abs(np.linalg.eigvals(jacobians)).max(1))))
        return [*radii, 0.0][: len(self.parts)]

    def base_refinement(self, arrivals: int, *, fixed: bool = False) -> int:
        """The least multiple of that many steps at which a typical one changes the coefficients little."""
        horizon, refinement = self.case.sde.horizon, _FEWEST_FIXED_STEPS if fixed else 1
        if any(boundary.is_singular for boundary in boundaries(self.case)):
            refinement = max(refinement, 1 << ((_FEWEST_SINGULAR_STEPS - 1) // arrivals).bit_length())
        while refinement * arrivals < _MOST_STEPS:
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
        draws = sum(sampler.cost for sampler in self.samplers_of(level))
        draws *= 2 if level.coupled and self.has_own_clocks(level) else 1
        width = len(case.points) * case.sde.states * chains
        # Lanes wait for the slowest of 64 paths, which is 2.5 standard deviations late.
        late = 0 if reading.fixed else 2.5 * math.sqrt(reading.steps[-1] * (1 - 1 / level.refinement))
        slowest = reading.steps[-1] + late
        step = draws * 2 / 3 + width * (1 + len(self.parts)) / 6
        return slowest * level.refinement * step + width * len(reading.steps) / 2
