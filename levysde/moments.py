"""Whether f(Y_{t_i}) has a mean and a variance.

The payoff's growth is read off along rays. Far out it looks like V = |y|^p or V = exp(c·y), and
A_Y V / V is then known from the drivers. Since t_i is a gamma time of rate q, E V(Y_{t_i}) is
finite when that ratio stays below q, and infinite when it stays above q or a jump integral diverges.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from levysde.arrays import Array
from levysde.case import Case
from levysde.drivers import Driver
from levysde.errors import CaseError, shown
from levysde.reach import reach

_RADII = 2.0 ** (np.arange(16 * 100) / 16)  # in units of the process's scale, 16 to an octave


@dataclass(frozen=True, eq=False)
class Growth:
    """Far out along `direction` (at the states `far`), |f| grows like exp(slope·y) or like |y|^degree."""

    direction: Array
    far: Array
    degree: float
    slope: Array | None


@dataclass(frozen=True)
class Moment:
    """E|f(Y_t)|^power grows in t at a rate between `least` and `most`, either of which may be infinite."""

    least: float
    most: float


def _directions(states: int) -> Array:
    if states <= 3:
        return np.array([d for d in product((-1.0, 0.0, 1.0), repeat=states) if any(d)])
    forward = np.vstack([np.eye(states), np.ones(states)])
    return np.vstack([forward, -forward])


@lru_cache(maxsize=8)
def payoff_growth(case: Case) -> tuple[Growth, ...]:
    """The open directions in which the payoff is unbounded."""
    box, start, found = reach(case), case.starts[:, :1], []
    for direction in _directions(case.sde.states):
        moving = np.flatnonzero(direction)
        if np.isfinite(box.walls[moving, (direction[moving] > 0).astype(int)]).any():
            continue
        step = (direction * box.scale)[:, None]
        y = start + step * np.append(np.linspace(0, 1, 16, endpoint=False), _RADII)
        size = np.abs(case.payoff(*y))
        overflows = np.isinf(size[16:]).any() and np.nanmax(size[np.isfinite(size)]) > 1e100
        if overflows:
            y = start + step * np.linspace(0, _RADII[np.argmax(np.isinf(size[16:]))], 257)
            size = np.abs(case.payoff(*y))
        if overflows and size[128] > 0 and np.log(size[np.isfinite(size)].max() / size[128]) > 60:
            far = y[:, 128:224:6]
            slope = np.array([case.payoff.derivative(k)(*far) for k in range(len(y))]) / case.payoff(*far)
            found.append(Growth(direction, far, math.inf, np.nanmedian(slope, axis=1)[:, None] + 0 * far))
            continue
        y = start + step * _RADII[: 16 * 60]
        octaves = np.fmax.accumulate(np.nan_to_num(np.abs(case.payoff(*y)), posinf=0))[::16]
        rising = np.flatnonzero(octaves[1:] > octaves[:-1] * 1.01)
        if len(rising) and octaves[rising[-1] // 2] > 0 and (overflows or rising[-1] > 50):
            last = rising[-1] - 1
            degree = math.log2(octaves[last] / octaves[last - last // 3]) / max(last // 3, 1)
            found.append(Growth(direction, y[:, 16 * 30 : 16 * 31], round(degree, 3), None))
    return tuple(found)


def _exponential_rate(driver: Driver, s: Array) -> Array:
    """κ(s), infinite outside the strip."""
    low, high = driver.strip
    inside = ((low * (1 - 1e-9) < s) & (s < high * (1 - 1e-9))) | (s == 0)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(driver.cumulant(np.where(inside, s, 0)).real, nan=math.inf, posinf=1e300)
    return np.where(inside, values, math.inf)


def _power_rate(driver: Driver, gain: Array, p: float) -> Array:
    """A V / V for V = |y|^p and dY = gain·Y dX."""
    rate = p * gain * driver.truncated_drift(1.0) + p * (p - 1) * (gain * driver.sigma) ** 2 / 2
    for side in driver.sides:
        z, weight = (part.ravel() for part in side.rule)
        move = np.outer(gain, side.sign * z)
        with np.errstate(all="ignore"):
            change = np.where(
                np.abs(move) < 1e-4,
                p * (p - 1) * move**2 / 2 + p * move * (z >= 1),
                np.abs(1 + move) ** p - 1 - p * move * (z < 1),
            )
        rate += np.nan_to_num(change, posinf=1e200) @ weight
    return rate


def _rates(case: Case, growth: Growth, power: float) -> Array:
    """A V / V at the far states of one ray, for V = |f|^power."""
    sde = case.sde
    a, drift = (
        np.nan_to_num(sde.coefficient_at(growth.far, finite=False)),
        np.nan_to_num(sde.drift_at(growth.far, finite=False)),
    )
    near = np.nan_to_num(
        sde.coefficient_at(np.hstack([case.starts, reach(case).samples(1e-6, 200)]), finite=False)
    )
    if growth.slope is not None:
        slope = power * growth.slope
        rate = (slope * drift).sum(0)
        for j, driver in enumerate(sde.drivers):
            if np.isinf(_exponential_rate(driver, slope[:, 0] @ near[:, j])).any():
                return np.full_like(rate, math.inf)
            rate += _exponential_rate(driver, (slope * a[:, j]).sum(0))
        return rate
    p, inverse = power * growth.degree, growth.far / (growth.far**2).sum(0)
    rate = p * (inverse * drift).sum(0)
    for j, driver in enumerate(sde.drivers):
        along = growth.direction @ near[:, j]
        heavy = any(
            end == 0 and (sign * along > 0).any() for sign, end in zip((-1, 1), driver.strip, strict=True)
        )
        if p >= driver.moment_order:
            rate += math.inf if heavy else 0
        else:
            rate += _power_rate(driver, (inverse * a[:, j]).sum(0).clip(-1e6, 1e6), p)
    return rate


@lru_cache(maxsize=16)
def moment(case: Case, power: float) -> Moment:
    """The exponential growth in time of E|f(Y_t)|^power."""
    with np.errstate(over="ignore", invalid="ignore"):
        rates = [
            np.nan_to_num(_rates(case, g, power), nan=math.inf, posinf=math.inf) for g in payoff_growth(case)
        ]
    return Moment(max([0.0, *(r.min() for r in rates)]), max([0.0, *(r.max() for r in rates)]))


def _why(case: Case, rate: float) -> str:
    if rate * case.sde.horizon > 1e5:
        return "it grows faster than the tails of Y decay. Cap it with min(...), add a barrier, or lighten the tails"
    return (
        f"that moment grows like exp({rate:.3g} t), which the gamma times of rate steps/horizon = {case.rate:.3g} "
        f"do not tame. Use more than {math.floor(rate * case.sde.horizon + 1e-6)} steps"
    )


def require_finite_mean(case: Case) -> None:
    """Refuse a case whose values are infinite."""
    rate = moment(case, 1).least
    if rate >= case.rate * (1 - 1e-9):
        raise CaseError(
            f"payoff.f = {shown(case.payoff.text)} has no finite mean under this SDE: {_why(case, rate)}."
        )


def variance_doubt(case: Case) -> str | None:
    """Why f(Y_{t_i}) has, or may have, no finite variance; None if it has one."""
    second = moment(case, 2)
    if second.most < case.rate * (1 - 1e-9):
        return None
    verb = "has" if second.least >= case.rate * (1 - 1e-9) else "may have"
    return f"f(Y) {verb} no finite variance, so no standard error can be trusted: {_why(case, second.most)}."
