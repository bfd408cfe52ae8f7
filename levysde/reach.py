"""How far the process can get: a rough box for each small probability.

These are guides. Rothe measures its own domain cut afterwards, and Monte Carlo uses them only to
size what its paths may have missed.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from levysde.arrays import Array
from levysde.case import Case
from levysde.drivers import Driver
from levysde.features import degeneracies, line, zeros_along

_DECADES = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25, 30])
_OFFSETS = np.append(0, np.geomspace(1e-7, 1e60, 2000))  # along a ray, in units of the local scale
_FARTHEST = 1e12  # for drivers with all their moments; beyond it a coefficient has exploded


@dataclass(frozen=True, eq=False)
class Reach:
    """Boxes that the paths from the case's points leave before t_n with about a given probability.

    `ends` has the axes (probability, state, low or high). `walls` are ends that no path passes:
    barriers, or places where the noise dies and the drift does not lead on. `scale` is the typical
    move of each state over the horizon.
    """

    ends: Array
    walls: Array
    scale: Array

    def box(self, probability: float) -> Array:
        """The box, with axes (state, low or high)."""
        place = np.interp(-math.log10(probability), _DECADES, np.arange(len(_DECADES)))
        k = min(int(place), len(_DECADES) - 2)
        return self.ends[k] + (place - k) * (self.ends[k + 1] - self.ends[k])

    def probability(self, axis: int, x: Array) -> Array:
        """About how likely a path is to get as far as x along that axis."""
        decades = np.append(0, _DECADES[1:])
        below = np.interp(-x, -self.ends[:, axis, 0], decades, left=0)
        above = np.interp(x, self.ends[:, axis, 1], decades, left=0)
        inside = (self.ends[0, axis, 0] <= x) & (x <= self.ends[0, axis, 1])
        return np.where(inside, 1.0, 10.0 ** -np.maximum(below, above))

    def samples(self, probability: float, count: int = 2000) -> Array:
        """States spread evenly over the box, its corners among them, with axes (state, sample)."""
        low, high = self.box(probability).T
        if len(low) == 1:
            return np.linspace(low, high, count + 1).T
        shares = np.random.default_rng(0).random((count, len(low)))
        shares[: count // 8] = shares[: count // 8].round()
        return (low + shares * (high - low)).T


def _driver_extent(driver: Driver, sign: int, case: Case) -> Array:
    """For each probability, a bound on the largest value of sign·X before t_n."""
    log_odds = _DECADES * math.log(10)
    horizon = case.sde.horizon
    spread = driver.spread(horizon)
    end = abs(driver.strip[sign > 0])
    if end == 0:
        (side,) = (side for side in driver.sides if side.sign == sign)
        jumps = np.array([side.quantile(10**-decade / horizon) for decade in _DECADES])
        drift = max(sign * driver.truncated_drift(spread), 0)
        return jumps + spread * np.sqrt(2 * log_odds) + drift * _latest_time(case)
    unit = max(spread, abs(driver.b) * horizon)
    if unit == 0:
        return np.zeros_like(log_odds)
    s = np.geomspace(1e-6, 1e6, 240) / unit
    s = np.append(s[s < end], end * (1 - np.geomspace(1e-4, 0.9, 30)) if end < math.inf else [])
    with np.errstate(all="ignore"):  # Chernoff's bound at a gamma time
        cost = -case.steps * np.log1p(-np.maximum(driver.cumulant(sign * s).real, 0) / case.rate)
        extent = np.nan_to_num((log_odds[:, None] + cost) / s, nan=math.inf, posinf=math.inf).min(1)
    falls_only = driver.finite_variation and sign * driver.path_drift <= 0
    return 0 * extent if falls_only and all(side.sign != sign for side in driver.sides) else extent


def _latest_time(case: Case) -> Array:
    ratio = _DECADES * math.log(10) / case.steps
    return case.sde.horizon * (1 + np.sqrt(2 * ratio) + ratio)


def _local_scale(case: Case) -> Array:
    sde = case.sde
    moves = [max(driver.spread(sde.horizon), abs(driver.b) * sde.horizon) for driver in sde.drivers]
    noise = np.einsum("kjp,j->kp", np.abs(sde.coefficient_at(case.starts)), moves)
    scale = np.maximum(noise, np.abs(sde.drift_at(case.starts)) * sde.horizon).max(1)
    fallback = np.maximum(np.abs(case.starts).max(1), scale.max()) / 4
    return np.where(scale > 0, scale, np.where(fallback > 0, fallback, 1.0))


class _Rays:
    """Follows the coefficients outward from the points: a path advances at the local size of the noise."""

    def __init__(self, case: Case, scale: Array) -> None:
        self.case, self.scale = case, scale
        drivers = case.sde.drivers
        self.extents = np.array([[_driver_extent(d, sign, case) for sign in (-1, 1)] for d in drivers])
        self.jumps = np.zeros((len(drivers), 2))  # the largest jump worth counting, down and up
        for j, driver in enumerate(drivers):
            for side in driver.sides:
                self.jumps[j, int(side.sign > 0)] = side.quantile(1e-13 / case.sde.horizon)
        light = all(driver.moment_order == math.inf for driver in drivers)
        self.offsets = _OFFSETS[_OFFSETS <= (_FARTHEST if light else math.inf)]

    def follow(self, axis: int, sign: int, anchors: Array) -> tuple[Array, float]:
        """The end of each box along one axis and direction, and the wall there."""
        case = self.case
        start = sign * (sign * case.starts[axis]).max()
        barrier = sign * case.interval[sign > 0]
        distance = self.scale[axis] * self.offsets
        samples = np.sort(start + sign * distance)
        zeros = zeros_along(degeneracies(case, axis), anchors[:, 0], axis, samples)
        zeros = zeros[sign * zeros >= sign * start]
        approaches = (zeros[:4, None] + np.outer(start - zeros[:4], np.geomspace(1e-14, 1, 300))).ravel()
        ahead = np.unique(np.minimum(sign * np.concatenate([samples, zeros, approaches]), barrier))
        ahead = ahead[ahead >= sign * start]

        y = np.stack([line(anchor, axis, sign * ahead) for anchor in anchors.T], axis=1)
        outward = sign * np.array([entry(*y) for entry in case.sde.coefficient[axis]])
        push = np.fmax.reduce(sign * case.sde.drift_at(y, finite=False)[axis], axis=0).clip(0, 1e200)
        # axes (driver, down or up, place): the gain on a downward or an upward move of the driver
        gain = np.fmax.reduce(np.stack([-outward, outward], axis=1), axis=2).clip(0, 1e200)
        undefined = np.isnan(push) | np.isnan(gain).any((0, 1))
        gain, push = np.nan_to_num(gain), np.nan_to_num(push)
        gain[:, :, np.isin(sign * ahead, zeros)] *= (
            gain[:, :, np.isin(sign * ahead, zeros)] > 1e-7 * gain[:, :, :1]
        )

        still = undefined | (np.einsum("jsx,js->x", gain, self.extents[:, :, 0]) + push == 0)
        still &= undefined | np.isin(sign * ahead, zeros) | np.logical_and.accumulate(still[::-1])[::-1]
        stop = int(np.argmax(still)) if still.any() else len(ahead) - 1
        landing = ahead + np.einsum("jsx,js->jsx", gain, self.jumps).max((0, 1))
        if still.any() and (landing[: stop + 1] > ahead[stop] + 1e-9 * self.scale[axis]).any():
            gain, stop, still = np.maximum.accumulate(gain, axis=2), len(ahead) - 1, np.zeros_like(still)
        if undefined[stop] and still.any():
            stop = max(stop - 1, 0)
        wall = ahead[stop] if still.any() else barrier

        ahead = ahead[: stop + 1]
        speed = (np.einsum("jsx,jsp->px", gain, self.extents) + np.outer(_latest_time(case), push))[
            :, : stop + 1
        ]
        cost = np.diff(ahead) / np.maximum(np.maximum(speed[:, 1:], speed[:, :-1]), 1e-100)
        ends = [np.interp(1, np.append(0, row.cumsum()), ahead) for row in cost]
        return sign * np.maximum.accumulate(ends), sign * wall


@lru_cache(maxsize=8)
def reach(case: Case) -> Reach:
    """How far the paths of a case get."""
    states, scale = case.sde.states, _local_scale(case)
    rays = _Rays(case, scale)
    ends, walls = np.empty((len(_DECADES), states, 2)), np.empty((states, 2))
    anchors = case.starts[:, :4]
    for _ in range(1 if states == 1 else 2):  # the second pass sees how the states feed each other
        for axis, (side, sign) in product(range(states), enumerate((-1, 1))):
            ends[:, axis, side], walls[axis, side] = rays.follow(
                axis, sign, anchors[:, : 1 if states == 1 else None]
            )
        anchors = np.hstack([case.starts[:, :4], Reach(ends, walls, scale).samples(1e-2, 24)])
    return Reach(ends, walls, scale)


def payoff_range(case: Case, probability: float) -> float:
    """The largest difference between values of the payoff that paths reach with that probability."""
    values = case.killed_payoff(np.hstack([case.starts, reach(case).samples(probability)]), finite=False)
    values = values[np.isfinite(values)]
    return float(np.ptp(np.append(values, 0) if case.has_barrier else values))


def payoff_scale(case: Case) -> float:
    """The size of the payoff's ordinary variation, which default tolerances are relative to."""
    ranges = (payoff_range(case, probability) for probability in (0.3, 1e-3, 1e-8))
    return next((size for size in ranges if size > 0), float(np.abs(case.payoff(*case.starts)).max()) or 1.0)


def tolerance_of(case: Case) -> float:
    """The case's tolerance; by default 0.2% of the payoff's scale, to one digit."""
    return case.tolerance or float(f"{0.002 * payoff_scale(case):.0e}")
