"""How a case is simulated: its samplers, its clock and its levels."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from levysde import Brownian, Case, Driver
from levysde.reach import reach
from montecarlo.samplers import AtExponentialTime, Sampler, resolvent, timed_process

Clock: TypeAlias = Literal["shared", "separate"]

LANES = 32  # paths that advance together and share their thinning
TIME = Brownian(mean=1.0)  # the driver of the drift
_MOST_BASE = 256


@dataclass(frozen=True)
class Level:
    """One chain at `refinement` times the rate n/T; if `coupled`, its difference from the chain at half that.

    The chain is read at every kept arrival t_i or, if `terminal`, once after refinement·n steps.
    """

    refinement: int
    coupled: bool
    terminal: bool

    @property
    def independent_paths(self) -> bool:
        """Whether there is no thinning for the paths of a group to share."""
        return not self.coupled and (self.terminal or self.refinement == 1)


@dataclass(frozen=True, eq=False)
class Scheme:
    """The Euler-Poisson chain of a case.

    `parts` are the drivers, followed by `TIME` if a drift needs it. On a shared clock a coarse step
    takes the sum of the fine increments. On separate clocks that sum would tie the coarse clocks
    together, so only the part `lead` is summed and the others are drawn afresh.
    """

    case: Case
    parts: tuple[Driver, ...]
    clock: Clock
    lead: int
    drift_cap: float  # a step's drift is at most |y| + this, which stops Euler's explosions

    @classmethod
    def of(cls, case: Case, *, plain: bool = False, clock: Clock | None = None) -> "Scheme":
        """The scheme for a case; if `plain`, the paper's, with its drift uncapped."""
        sde = case.sde
        parts = (*sde.drivers, *([TIME] if sde.drift else []))
        gain = sde.coefficient[0][0].constant
        if sde.drift and sde.states == len(sde.drivers) == 1 and gain and sde.drift[0].constant and not clock:
            parts = (replace(parts[0], mean=parts[0].b + sde.drift[0].constant / gain, growth=None),)
        can_share = not case.has_barrier and all(timed_process(part, sde.horizon) for part in parts)
        shared = len(parts) == 1 or (can_share and clock != "separate")
        sizes = np.abs(sde.coefficient_at(case.starts)).mean(2) / reach(case).scale[:, None]
        lead = int(np.argmax(sizes.sum(0) * [driver.spread(sde.horizon) for driver in sde.drivers]))
        varying = sde.drift and any(entry.constant is None for entry in sde.drift)
        cap = float(np.ptp(reach(case).box(0.1), axis=1).max()) if varying and not plain else math.inf
        return cls(case, parts, "shared" if shared else "separate", lead, cap)

    @property
    def has_drift(self) -> bool:
        return len(self.parts) > len(self.case.sde.drivers)

    @property
    def draws_time(self) -> bool:
        """Whether a step draws one time, and then every part at that time."""
        return self.clock == "shared" and len(self.parts) > 1

    @property
    def exact(self) -> bool:
        """Whether the plain chain already has the law of Y at the arrivals."""
        constant = all(function.constant is not None for function in self.case.sde.functions)
        return constant and self.clock == "shared" and None in (self.case.lower, self.case.upper)

    @property
    def smooth(self) -> bool:
        """Whether theory gives the bias an expansion in whole powers of the step."""
        case = self.case
        kinked = any(function.switches() for function in (case.payoff, *case.sde.functions))
        light = all(part.moment_order == math.inf for part in self.parts)
        return case.all_formulas and light and not kinked and not case.has_barrier

    def samplers(self, refinement: float) -> list[Sampler]:
        """A sampler for each part, at that multiple of the rate n/T."""
        rate, horizon = refinement * self.case.rate, self.case.sde.horizon
        if self.draws_time:
            processes = [(part, timed_process(part, horizon)) for part in self.parts]
            return [AtExponentialTime(part, rate, process) for part, process in processes if process]
        return [resolvent(part, rate, extremes=self.case.has_barrier, horizon=horizon) for part in self.parts]

    def base_refinement(self) -> int:
        """The coarsest level on which one step changes the coefficients little, for most paths."""
        sde, box = self.case.sde, reach(self.case)
        y = np.hstack([self.case.starts, box.samples(0.3, 200)])
        units = box.scale[None, :] / box.scale[:, None]

        def steepness(column: list) -> float:  # type: ignore[type-arg]
            slopes = np.array([[entry.derivative(k)(*y) for k in range(sde.states)] for entry in column])
            eigenvalues = np.linalg.eigvals(
                np.nan_to_num(slopes.transpose(2, 0, 1) * units).clip(-1e100, 1e100)
            )
            return float(np.median(np.abs(eigenvalues).max(1)))

        slopes = [steepness([row[j] for row in sde.coefficient]) for j in range(len(sde.drivers))]
        stiffness = steepness(list(sde.drift)) if sde.drift else 0.0
        refinement = 1
        while refinement < _MOST_BASE:
            step = 1 / (refinement * self.case.rate)
            noise = [
                slope
                * (
                    min(driver.spread(step), driver.spread(sde.horizon) * math.sqrt(step / sde.horizon))
                    + abs(driver.b) * step
                )
                for slope, driver in zip(slopes, sde.drivers, strict=True)
            ]
            if stiffness * step + sum(noise) <= 0.3:
                break
            refinement *= 2
        return refinement

    def cost(self, level: Level) -> float:
        """The work of one path from every point, in steps of the simplest chain."""
        case = self.case
        last = case.steps if level.terminal else case.reported_steps[-1]
        update = len(case.points) * case.sde.states * len(self.parts) * (1.5 if level.coupled else 1)
        return last * level.refinement * (len(self.parts) * (2 if case.has_barrier else 1) + update) / 2
