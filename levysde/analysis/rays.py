"""Follows a case's coefficients outward from its points, to see how far paths get along each axis."""

import math
from dataclasses import dataclass

import numpy as np

from levysde.analysis.leaps import Leaps
from levysde.drivers import Driver
from levysde.formula.kinks import all_zeros_along
from levysde.model.event import Event
from levysde.model.problem import Query
from levysde.model.terms import Drift, Noise, real_cumulant
from levysde.support.arrays import Array, Mask, made_finite

DECADES = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25, 30])  # -log10 of the probabilities
_OFFSETS = np.append(0, np.geomspace(1e-7, 1e60, 2000))  # along a ray, in units of the local scale
_APPROACH = np.geomspace(1e-14, 1, 300)  # of the way back from a zero of the forces, down to rounding
_SLOPES = np.geomspace(1e-6, 1e6, 240)  # of Chernoff's bound, over the driver's spread
_NEAR_END = 1 - np.geomspace(1e-4, 0.9, 30)  # more of those, as shares of the strip's end
_BOTH_WAYS = np.reshape([-1, 1], (2, 1, 1))
_FARTHEST = 1e12  # for drivers with all their moments; beyond it a coefficient has exploded
_STRIDE = 4  # events are read at every so-manyth place, which are then a third further out each
_UNIFORM_STRIDE = 16  # forces that are the same all along a ray need few places
_RETURNS = 3.0  # log of the number of tries that a mean-reverting path has at getting away


def _single_jump(driver: Driver, sign: int, query: Query) -> Array:
    """For each probability, the one large jump by which a tail without exponential moments gets far."""
    if driver.strip[sign > 0] != 0:
        return np.zeros(len(DECADES))
    (side,) = (side for side in driver.sides if side.sign == sign)
    return np.array([side.quantile(10**-decade / query.horizon) for decade in DECADES])


def _driver_extent(driver: Driver, sign: int, query: Query) -> Array:
    """For each probability, a bound on the largest value of sign·X before t_n, less its `_single_jump`.

    Chernoff's bound is the least (log(1/p) - n log(1 - κ(s)/q))/s over s in the strip, on a grid that is
    dense near its end. With no exponential moments, the small jumps count as a normal law.
    """
    log_odds = DECADES * math.log(10)
    horizon = query.horizon
    spread = driver.spread(horizon)
    end = abs(driver.strip[sign > 0])
    if end == 0:
        drift = max(sign * driver.truncated_drift(spread), 0)
        return spread * np.sqrt(2 * log_odds) + drift * _latest_time(query)
    unit = max(spread, abs(driver.b) * horizon)
    if unit == 0:
        return np.zeros_like(log_odds)
    s = _SLOPES / unit
    s = np.append(s[s < end], end * _NEAR_END if end < math.inf else [])
    with np.errstate(all="ignore"):  # Chernoff's bound at a gamma time
        cost = -query.steps * np.log1p(-np.maximum(driver.cumulant(sign * s).real, 0) / query.rate)
        extent = np.fmin.reduce((log_odds[:, None] + cost) / s, axis=1, initial=math.inf)
    falls_only = driver.finite_variation and sign * driver.path_drift <= 0
    return 0 * extent if falls_only and all(side.sign != sign for side in driver.sides) else extent


def _latest_time(query: Query) -> Array:
    """For each probability p, T(1 + √(2x) + x) with x = log(1/p)/n: the sub-gamma bound on t_n."""
    ratio = DECADES * math.log(10) / query.steps
    return query.horizon * (1 + np.sqrt(2 * ratio) + ratio)


@dataclass(frozen=True, eq=False)
class _Forces:
    """What moves a path outward at each of the rising `places`, at the worst of the other states.

    `gain` has the axes (driver, its move down or up, place), and `push` is the drift. The events carry
    a path by `carry`, with axes (probability, place), and one of them gets as far as `landing`.
    """

    places: Array
    gain: Array
    push: Array
    undefined: Mask
    carry: Array
    landing: Array

    def first(self, count: int) -> "_Forces":
        return _Forces(*(part[..., :count] for part in vars(self).values()))


def _repels(forces: _Forces, zeros: Mask) -> Mask:
    """The places at which the drift has a pole of order 1 or more that pushes back, as c/y does.

    Distance times drift then does not fall, to within a tenth, over three decades towards the pole.
    """
    found = np.zeros_like(zeros)
    for pole in np.flatnonzero(zeros & (np.abs(forces.push) >= 1e200)):
        distances = forces.places[pole] - forces.places[:pole]
        near, far = (np.argmin(np.abs(np.log(distances / distances[0] / share))) for share in (1e-7, 1e-4))
        found[pole] = distances[near] * forces.push[near] < 0.9 * min(distances[far] * forces.push[far], 0)
    return found


class Rays:
    """A path advances at the local size of the noise and the drift. Places are sign·y, so outward is up."""

    def __init__(self, query: Query, scale: Array) -> None:
        query.dynamics.require_only(Noise, Event, Drift, method="The estimate of how far paths get")
        self.query, self.scale = query, scale
        self._alone: dict[tuple[int, int], tuple[Array, float]] = {}
        drivers = query.dynamics.drivers
        self.extents = np.array([[_driver_extent(d, sign, query) for sign in (-1, 1)] for d in drivers])
        self.single_jumps = np.array([[_single_jump(d, sign, query) for sign in (-1, 1)] for d in drivers])
        self.jumps = np.zeros((len(drivers), 2))  # the largest jump worth counting, down and up
        for j, driver in enumerate(drivers):
            for side in driver.sides:
                self.jumps[j, int(side.sign > 0)] = side.quantile(1e-13 / query.horizon)
        light = all(driver.moment_order == math.inf for driver in drivers)
        for event in query.dynamics.events:
            moves = event.rough_moves(query.starts[:, :1], t=query.calendar.extremes[:1])
            light &= bool((np.abs(moves).max((1, 2)) < math.sqrt(_FARTHEST) * scale).all())
        self.offsets = _OFFSETS[: np.searchsorted(_OFFSETS, _FARTHEST if light else math.inf)]

    def follow(self, axis: int, sign: int, anchors: Array) -> tuple[Array, float]:
        """The end of each box along one axis and direction, and the wall there.

        The other states are at the worst of the `anchors`, the first of which is the query's first point.
        """
        if self.feels_others(axis):
            return self._follow(axis, sign, anchors)
        if (axis, sign) not in self._alone:
            self._alone[axis, sign] = self._follow(axis, sign, anchors[:, :1])
        return self._alone[axis, sign]

    def feels_others(self, axis: int) -> bool:
        """Whether another state enters the equation of that one."""
        others = [k for k in range(self.query.states) if k != axis]
        return any(function.reads(k) for function in self.query.dynamics.row(axis) for k in others)

    def _follow(self, axis: int, sign: int, anchors: Array) -> tuple[Array, float]:
        places, zeros = self._places(axis, sign)
        forces = self._forces(axis, sign, anchors, places, zeros)
        # What is left of a force at its computed zero is rounding.
        for part in (forces.gain, forces.push, forces.carry) if zeros.any() else ():
            part[..., zeros] *= np.abs(part[..., zeros]) > 1e-7 * np.abs(part[..., :1])
        noise = np.einsum("jsx,js->x", forces.gain, self.extents[:, :, 0]) + forces.carry[-1]
        still = forces.undefined | ((noise == 0) & (forces.push <= 0)) | _repels(forces, zeros)
        wall = sign * self.query.claim.region[axis][sign > 0]
        if still.any():
            stop = int(np.argmax(still))
            leap, carry = self._across(axis, sign, anchors, forces.first(stop + 1))
            if leap.any() or carry.any():
                forces.carry[:] = np.maximum(np.maximum.accumulate(forces.carry, axis=1), carry[:, None])
                forces.gain[:] = np.maximum(np.maximum.accumulate(forces.gain, axis=2), leap[..., None])
            else:
                forces = forces.first(max(stop, 1) if forces.undefined[stop] else stop + 1)
                wall = forces.places[-1]
        ends = self._travel(forces)
        drift = self.query.dynamics.drift
        reverts = drift and drift.column[axis].constant is None and (forces.push < 0).any()
        if reverts or self._events(axis):
            ends = np.minimum(ends, self._against_drift(axis, sign, anchors, forces, ends[-1]))
        for event in self._events(axis):
            ends = np.maximum(
                ends, self._one_leap(event, axis, sign, anchors, ends).clip(max=forces.places[-1])
            )
        return sign * np.maximum.accumulate(ends), sign * wall

    def _one_leap(self, event: Event, axis: int, sign: int, anchors: Array, ends: Array) -> Array:
        """How far a single event gets from the points, or from the `ends` at a tenth of their chance.

        The other estimates read the moves along the way. They stop short where a move ends at a fixed place,
        as a change of regime or a reset does, since the moves from further on are ever shorter.
        """
        starts = np.unique(
            np.quantile(sign * self.query.starts[axis], np.linspace(0, 1, 8), method="nearest")
        )
        leaps = Leaps.of(event, axis, sign, *self._lines(axis, sign, anchors, np.append(starts, ends)))
        return leaps.farthest(
            np.append(np.ones(len(starts)), 0.1 * 10**-DECADES), self.query.horizon, DECADES
        )

    def _places(
        self,
        axis: int,
        sign: int,
    ) -> tuple[Array, Mask]:
        """Places from the outermost point on, crowded towards the forces' zeros; and which are zeros.

        A coefficient that is linear at a zero is never crossed, which shows only on a geometric approach.
        The nearest four zeros get one, down to rounding.
        """
        query = self.query
        start = (sign * query.starts[axis]).max()
        barrier = sign * query.claim.region[axis][sign > 0]
        samples, anchor = start + self.scale[axis] * self.offsets, query.starts[:, 0]
        if not self._events(axis) and not any(f.reads(axis) for f in query.dynamics.row(axis)):
            places = np.unique(np.append(samples[:-1:_UNIFORM_STRIDE], samples[-1]).clip(start, barrier))
            return places, np.zeros(len(places), dtype=bool)
        frozen = [snapshot.dynamics for snapshot in query.snapshots]
        functions = [f for dynamics in frozen for f in (*dynamics.degeneracies(axis), *dynamics.row(axis))]
        zeros = np.sort(sign * all_zeros_along(functions, anchor, axis, np.sort(sign * samples)))
        zeros = zeros[zeros >= start]
        approaches = (zeros[:4, None] + np.outer(start - zeros[:4], _APPROACH)).ravel()
        places = np.unique(np.concatenate([samples, zeros, approaches]).clip(start, barrier))
        return places, np.isin(places, zeros)

    def _events(self, axis: int) -> list[Event]:
        return [event for event in self.query.dynamics.events if event.moves_along(axis)]

    def _lines(self, axis: int, sign: int, anchors: Array, places: Array) -> tuple[Array, Array]:
        """States with axes (state, line, place), through each anchor at each extreme time; and the times."""
        times = self.query.calendar.extremes
        y = anchors.repeat(len(times), axis=1)[..., None].repeat(len(places), axis=2)
        y[axis] = sign * places
        return y, times[np.arange(y.shape[1]) % len(times), None]

    def _forces(
        self, axis: int, sign: int, anchors: Array, places: Array, zeros: Mask | bool = False
    ) -> _Forces:
        dynamics, (y, t) = self.query.dynamics, self._lines(axis, sign, anchors, places)
        outward = sign * np.array([noise.column[axis](*y, t=t) for noise in dynamics.noises])
        drift = dynamics.drift.column[axis](*y, t=t) if dynamics.drift else np.zeros(y.shape[1:])
        push = np.fmax.reduce(sign * drift, axis=0).clip(-1e200, 1e200)
        gain = np.fmax.reduce(outward[:, None] * _BOTH_WAYS, axis=2).clip(0, 1e200)
        undefined = np.isnan(push) | np.isnan(gain).any((0, 1))
        carry, landing = np.zeros((len(DECADES), len(places))), places.copy()
        for event in self._events(axis):
            read = (np.arange(len(places))[::-1] % _STRIDE == 0) | zeros | (places == places[0])
            leaps = Leaps.of(event, axis, sign, y[..., read], t)
            carry += [np.interp(places, leaps.places, row) for row in leaps.extents(self.query, DECADES)]
            landing[read] = np.maximum(landing[read], leaps.landings(dynamics.horizon))
        return _Forces(places, made_finite(gain), made_finite(push), undefined, carry, landing)

    def _across(self, axis: int, sign: int, anchors: Array, ahead: _Forces) -> tuple[Array, Array]:
        """The gains and the carries, if any, with which jumps cross the last place, even from behind."""
        start, scale = ahead.places[0], self.scale[axis]
        span = 3 * scale + np.ptp(self.query.starts[axis])
        places = (start - span * np.geomspace(1, 1e-7, 100)).clip(
            sign * self.query.claim.region[axis][sign < 0]
        )
        behind = self._forces(axis, sign, anchors, places)
        gain = np.concatenate([behind.gain, ahead.gain], axis=2)
        landing = np.append(places, ahead.places) + gain * self.jumps[..., None]
        beyond, carry = ahead.places[-1] + 1e-9 * scale, np.hstack([behind.carry, ahead.carry])
        events_cross = np.append(behind.landing, ahead.landing) > beyond
        return (gain * (landing > beyond)).max(2), (carry * events_cross).max(1)

    def _travel(self, forces: _Forces) -> Array:
        """How far the drivers' whole extents carry a path, with no credit for a drift that pulls it back.

        A single jump feels the coefficient only where it starts. Spread along the ray like the rest, it
        would give exp(z) for a(y) = y, where the path goes to 1 + z.
        """
        speed = np.einsum("jsx,jsp->px", forces.gain, self.extents)
        speed += np.outer(_latest_time(self.query), forces.push.clip(0)) + forces.carry
        costs = np.zeros(speed.shape)
        costs[:, 1:] = np.diff(forces.places) / np.maximum(np.maximum(speed[:, 1:], speed[:, :-1]), 1e-100)
        ends = np.array([np.interp(1, spent, forces.places) for spent in costs.cumsum(1)])
        jumps = np.einsum("jsx,jsp->px", forces.gain, self.single_jumps)
        longest = np.where(forces.places <= ends[:, None], jumps, 0).max(1)
        return np.minimum(ends + longest, forces.places[-1])

    def _against_drift(self, axis: int, sign: int, anchors: Array, forces: _Forces, farthest: float) -> Array:
        """Chernoff's bound for V = exp(∫ s dy), with s(y) such that V grows at a given rate where it is.

        If A V ≤ cV, a path reaches y with a chance of at most E exp(c t_n)/V(y). Four rates c are tried,
        half a decade apart, on grids of ten slopes or more to a decade.
        """
        query, scale = self.query, self.scale[axis]
        # Under a superlinear noise the tail is a power: places and slopes must then span many more decades.
        span = farthest - forces.places[0]
        decades = math.ceil(math.log10(max(span / scale / 100, 1)))
        wanted = forces.places[0] + span * np.append(
            0, np.geomspace(1e-4 / 10**decades, 1, 80 + 10 * decades)
        )
        kept = np.unique(np.searchsorted(forces.places, wanted).clip(0, len(forces.places) - 1))
        places = forces.places[kept]
        s = np.geomspace(1e-2 / 10**decades, 1e4, 60 + 10 * decades)[:, None] / scale
        with np.errstate(over="ignore", invalid="ignore"):
            growth = s * forces.push[kept]
            for driver, gains in zip(query.dynamics.drivers, forces.gain[..., kept], strict=True):
                distinct, index = np.unique(gains * [[-1], [1]], return_inverse=True)
                growth += real_cumulant(driver, s * distinct)[:, index.reshape(2, -1)].max(1)
            for event in self._events(axis):
                growth += Leaps.of(event, axis, sign, *self._lines(axis, sign, anchors, places)).cumulant(s)
        ends = np.full(len(DECADES), math.inf)
        for exponent in (0.3, 1.0, 3.0, 10.0):  # the cost in log odds of letting V grow up to t_n
            slope = (s * (growth <= -query.rate * math.expm1(-exponent / query.steps))).max(0)
            log_odds = np.append(0, np.cumsum(np.minimum(slope[1:], slope[:-1]) * np.diff(places)))
            needed = DECADES * math.log(10) + exponent + _RETURNS
            ends = np.minimum(ends, np.interp(needed, log_odds, places, right=math.inf))
        return ends
