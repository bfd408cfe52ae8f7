"""Places where the noise of a state dies or its drift has a pole, and what paths do there.

Euler's steps cross boundaries that the process cannot, and near them the bias can fall at any order
down to 0. Both are read from the logarithm of the distance d to the place (Lamperti's transformation),
whose drift is μ(d) and whose variance is v(d) in unit time. Paths reach the place if μ falls to -∞ like
a power of d: for a diffusion, that is Feller's test. The scale function then grows like d^γ with
γ = -2μ/v. If v grows like d^-ρ, steps of length h resolve distances down to h^(1/ρ).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Literal, TypeAlias

import numpy as np

from levysde.analysis.reach import reach
from levysde.formula.kinks import all_zeros_along, line
from levysde.model.dynamics import Dynamics
from levysde.model.problem import Query
from levysde.support.arrays import Array, Mask

# What a step does at a boundary: stop on it, bounce off it, or pass it and read its formulas on it.
Treatment: TypeAlias = Literal["absorb", "reflect", "truncate"]

_PAIR = np.array([1e-9, 1e-6])  # two distances, in units of the state's size, that stand for d -> 0
CHANGE = 1.05  # between those two, a power of d from 0.007 up is told from a constant
_LIPSCHITZ = 0.01  # a measured ρ below this is 0
_NEVER = 1e-12  # jumps in a horizon: so few do not count as crossing
_ON_PLACE = 1e-6  # of the distance: a landing so near a place is on it, but for rounding
_MOST_PLACES = 8  # on an axis, the nearest to the points; a periodic coefficient has no end of them
_ANCHORS = 6  # values of the other states at which a boundary must hold
_OUT_OF_REACH = 1e-6  # the probability below which a boundary does not lower the order
_NEAR = 0.1  # of the way to the points: a barrier this near a boundary shares its slow order


def _exponent(pair: Array) -> float:
    """p, for a quantity that is like d^p at the two distances."""
    if not pair.all():
        return math.inf
    return float(np.log(pair[1] / pair[0]) / math.log(_PAIR[1] / _PAIR[0]))


@dataclass(frozen=True, eq=False)
class Approach:
    """The dynamics along one axis, on the side `inward` of `place`, with the other states at `anchor`, as
    they are at one calendar `time`. Events come at a finite rate, so they matter only if they cross."""

    query: Query
    axis: int
    place: float
    inward: int
    anchor: Array
    time: float

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.query.frozen(self.time).dynamics

    @cached_property
    def near(self) -> Array:
        """The two distances."""
        size = min(
            reach(self.query).scale[self.axis],
            np.abs(self.query.starts[self.axis] - self.place).max() or np.inf,
        )
        return _PAIR * max(size, abs(self.place))

    def states(self, d: Array) -> Array:
        return line(self.anchor, self.axis, self.place + self.inward * d)

    def gains(self, d: Array) -> Array:
        """How far a unit move of each driver goes inward, with axes (driver, distance)."""
        return self.inward * np.nan_to_num(
            [n.column[self.axis](*self.states(d)) for n in self.dynamics.noises]
        )

    def drift(self, d: Array) -> Array:
        return self.inward * np.nan_to_num(self.dynamics.drift_at(self.states(d), finite=False)[self.axis])

    def drift_pace(self, d: Array) -> Array:
        """The rate at which the drift changes the distance by its own size."""
        return np.abs(self.drift(d)) / d

    def noise_pace(self, d: Array) -> Array:
        """The rate at which the noise does."""
        return self.log_motion(d)[1]

    def log_motion(self, d: Array) -> tuple[Array, Array]:
        """μ and v, without the jumps that cross the place."""
        mean, variance = self.drift(d) / d, np.zeros_like(d)
        for driver, gains in zip(self.dynamics.drivers, self.gains(d) / d, strict=True):
            mean += [gain and gain * driver.truncated_drift(1 / abs(gain)) for gain in gains]
            mean, variance = mean - (gains * driver.sigma) ** 2 / 2, variance + (gains * driver.sigma) ** 2
            for side in driver.sides:
                x, rates = np.outer(gains, side.sign * side.rule[0]), side.rule[1].ravel()
                x *= x > -1
                mean += np.where(np.abs(x) < 1e-4, -(x**2) / 2, np.log1p(x) - x * (x < 1)) @ rates
                variance += np.minimum(np.log1p(x) ** 2, 1) @ rates
        return mean, variance

    @cached_property
    def noise(self) -> Array:
        """The size of the noise of infinite variation at the two distances."""
        rough = [not driver.finite_variation for driver in self.dynamics.drivers]
        return np.abs(self.gains(self.near)[rough]).sum(0)

    @cached_property
    def velocity(self) -> Array:
        """The rest of the motion between jumps, at the two distances."""
        slopes = [driver.path_drift if driver.finite_variation else 0 for driver in self.dynamics.drivers]
        return self.drift(self.near) + slopes @ self.gains(self.near)

    @property
    def has_pole(self) -> bool:
        speed = np.abs(self.velocity)
        return bool(speed[0] > CHANGE * speed[1] and speed[0] * self.query.horizon > self.near[1] / _PAIR[1])

    @property
    def push(self) -> float:
        """The sign of the velocity at the place itself."""
        return (
            0.0
            if CHANGE * abs(self.velocity[0]) < abs(self.velocity[1])
            else float(np.sign(self.velocity[0]))
        )

    @property
    def is_boundary(self) -> bool:
        """Whether nothing but a jump takes a path across."""
        rough = [not driver.finite_variation for driver in self.dynamics.drivers]
        nearer, farther = np.abs(self.gains(1e-3 * self.near)[rough]).sum(
            0
        )  # a zero close behind is not here
        if nearer == 0 or CHANGE * nearer < farther:
            return self.push >= 0 or self.has_pole
        return self.has_pole and _exponent(np.abs(self.velocity)) < -0.99

    @property
    def is_crossed(self) -> bool:
        """Whether jumps cross the place, from any distance that paths get to."""
        extent = np.abs(reach(self.query).box(1e-9)[self.axis] - self.place).max()
        d = np.geomspace(self.near[0], max(extent, self.near[1]), 100)
        for driver, gains in zip(self.dynamics.drivers, self.gains(d) / d, strict=True):
            for side in driver.sides:
                towards = (-side.sign * gains).max()
                if towards > 0 and side.moment(0, 1 / towards, math.inf) * self.query.horizon > _NEVER:
                    return True
        stops = self.place in self.query.claim.region[self.axis]  # then to land on it is to cross it
        for event in self.dynamics.events:
            after = 1 + self.inward * event.rough_moves(self.states(d))[self.axis] / d[:, None]
            crossing = (after < (_ON_PLACE if stops else -_ON_PLACE)) @ event.rough_rule[1]
            if (crossing * event.probe_rate(self.states(d)) * self.query.horizon > _NEVER).any():
                return True
        return False

    @cached_property
    def is_reached(self) -> bool:
        mean, variance = self.log_motion(self.near)
        return bool(mean[0] < min(CHANGE * mean[1], -1e-9 * variance[0]))

    @cached_property
    def scale_exponent(self) -> float:
        """γ: at most 1, and below 0 where paths are driven away."""
        mean, variance = self.log_motion(self.near)
        diffusive = self.gains(self.near)[[driver.sigma > 0 for driver in self.dynamics.drivers]].any()
        if variance[0] == 0 or not (diffusive or self.push > 0):
            return 1.0 if self.is_reached else -math.inf
        return float(min(-2 * mean[0] / variance[0], 1))

    @cached_property
    def roughness(self) -> float:
        """ρ, which is 0 for a Lipschitz coefficient."""
        return max(-_exponent(self.log_motion(self.near)[1]), 0) if self.noise[0] else 0.0

    @property
    def is_rough(self) -> bool:
        return self.roughness > _LIPSCHITZ

    def order(self, exponent: float) -> float:
        """The order in h of a bias that is like d^exponent at the least distance that is resolved."""
        return min(exponent / self.roughness, 1) if self.is_rough else 1.0


@dataclass(frozen=True, eq=False)
class Boundary:
    """What the chain does on one side of a place, and the order of the bias that is left.

    `barrier` is a barrier on or close to the place, at which paths are killed before they get there.
    It is `uniform` if paths near it behave alike whatever the time and the other states.
    """

    approach: Approach
    treatment: Treatment | None
    order: float
    barrier: float | None = None
    in_reach: bool = True
    uniform: bool = True

    @property
    def encloses(self) -> bool:
        """Whether the chain is kept to this side, and every point lies on it."""
        wall = self.approach
        return bool(self.treatment and (wall.inward * (wall.query.starts[wall.axis] - wall.place) >= 0).all())

    @property
    def is_singular(self) -> bool:
        """Whether the solution has a layer here that steps must resolve."""
        smooth = self.treatment == "truncate" and self.order == 1
        return self.in_reach and self.approach.is_rough and not smooth

    @property
    def needs_layer(self) -> bool:
        """Whether the chance of escaping a barrier is steeper than the distance, unlike the chain's."""
        steep = self.is_singular and -math.inf < self.approach.scale_exponent < 0.95
        return self.barrier is not None and self.uniform and steep

    @property
    def mass_exponent(self) -> float:
        """κ, if paths that are not on the place spend a time like d^κ within d of it: the speed measure's
        ρ - γ, times the chance d^γ of not having been stopped there."""
        approach = self.approach
        stops = approach.is_reached and (self.barrier is not None or approach.push <= 0)
        return float(np.clip(approach.roughness - (0 if stops else approach.scale_exponent), _LIPSCHITZ, 4))

    @property
    def holds_paths(self) -> bool:
        """Whether paths spend time on the place itself: absorbed, or held by a noise rougher than √d."""
        return self.approach.is_reached and (self.approach.push == 0 or self.approach.roughness > CHANGE)


def _continuity(approach: Approach, reference: Array) -> float:
    """The payoff's Hölder exponent, from its distance to `reference` at 1e-4 and 1e-1 of the state's size."""
    values = approach.query.claim.payoff(*approach.states(1e5 * approach.near))
    gaps = np.nan_to_num(np.abs(values - reference), nan=1, posinf=1)
    return float(np.clip(_exponent(gaps), 0, 1))


def _is_harmless(approach: Approach) -> bool:
    """Whether every formula goes on smoothly and the state's own are affine, so crossing does no harm."""
    query, axis = approach.query, approach.axis
    y = approach.states(approach.near[0] * np.array([1, 0, -1]))
    signs = [
        np.sign(part(*y)) for f in query.frozen(approach.time).problem.functions for part in f.switches()
    ]
    affine = all(f.derivative(axis).derivative(axis).constant == 0 for f in query.dynamics.row(axis))
    return affine and query.problem.all_formulas and all(np.ptp(sign) == 0 for sign in signs)


def _unkilled(approach: Approach, treatment: Treatment | None) -> Boundary:
    """A boundary with no barrier. Its bias is the time spent within d of it, times the change of f there."""
    payoff, beyond = approach.query.claim.payoff, replace(approach, inward=-approach.inward)
    boundary = Boundary(approach, treatment, 1.0)
    inside, on, outside = payoff(*approach.states(1e-3 * approach.near[0] * np.array([1, 0, -1])))
    leaks = treatment is None and beyond.noise[0] > 0  # past the place, the chain meets noise again
    if approach.is_reached and approach.push <= 0:
        jumps = treatment is None and not np.isclose(on, outside, rtol=1e-6, atol=1e-6 * abs(inside))
        return replace(boundary, order=0.0 if approach.push < 0 or leaks or jumps else approach.order(1))
    reference = outside if treatment is None else on if boundary.holds_paths else inside
    occupation = max(approach.roughness - approach.scale_exponent, 0)
    return replace(
        boundary, order=approach.order(occupation + (0 if leaks else _continuity(approach, reference)))
    )


def _boundary(approach: Approach) -> Boundary:
    query, place = approach.query, approach.place
    distances = approach.inward * (query.starts[approach.axis] - place)
    barrier = query.claim.region[approach.axis][approach.inward < 0]
    gap = approach.inward * (barrier - place)
    treatment: Treatment | None = None
    if (distances >= 0).any() and not approach.is_crossed:
        if approach.push > 0 and not approach.has_pole:
            treatment = "truncate" if (distances >= 0).all() else None if approach.is_reached else "reflect"
        elif approach.push > 0 or not approach.is_reached:
            treatment = "reflect"
        elif approach.push == 0:
            treatment = "absorb"
    if gap < 0 or (gap == 0 and treatment and not approach.is_reached):
        return _unkilled(approach, treatment)
    if gap > _NEAR * distances.max():
        return Boundary(approach, None, 1.0, in_reach=False)
    return Boundary(approach, None, approach.order(abs(approach.scale_exponent)), barrier)


def _places(query: Query, axis: int) -> Array:
    """The barriers, and where an axis's noise or drift vanishes or is not smooth."""
    box, anchor = reach(query), query.starts[:, 0]
    offsets = np.geomspace(1e-7 * box.scale[axis], 2 * np.ptp(box.box(1e-13)[axis]) + box.scale[axis], 1000)
    x = np.unique([*(anchor[axis] - offsets), *(anchor[axis] + offsets), *query.starts[axis]])
    frozen = [snapshot.dynamics for snapshot in query.snapshots]
    functions = [f for dynamics in frozen for f in (*dynamics.degeneracies(axis), *dynamics.row(axis))]
    zeros = all_zeros_along(functions, anchor, axis, x)
    zeros = zeros[np.diff(zeros, prepend=-np.inf) > 1e-12 * (np.abs(zeros) + box.scale[axis])]
    zeros = zeros[np.argsort(np.abs(zeros[:, None] - query.starts[axis]).min(1))][:_MOST_PLACES]
    barriers = [end for end in query.claim.region[axis] if math.isfinite(end)]
    apart = ~np.isclose(zeros[:, None], barriers, rtol=1e-12, atol=0).any(1)
    return np.union1d(zeros[apart], barriers)


def views(query: Query, axis: int, place: float, inward: int) -> tuple[Approach, ...]:
    """One side of a place, seen from a few values of the other states and at the extreme times."""
    anchors = query.starts[:, :1]
    if query.states > 1:
        anchors = np.hstack([anchors, reach(query).samples(1e-2, 8 * _ANCHORS)[:, -_ANCHORS:]])
    times = query.calendar.extremes.tolist()
    return tuple(Approach(query, axis, place, inward, anchor, time) for anchor in anchors.T for time in times)


@lru_cache(maxsize=16)
def approaches(query: Query) -> tuple[tuple[Approach, ...], ...]:
    """The `views` of each side of each place at which something may happen."""
    return tuple(
        views(query, axis, place, inward)
        for axis in range(query.states)
        if any(f.constant is None for f in query.dynamics.row(axis))
        for place, inward in product(_places(query, axis).tolist(), (1, -1))
    )


@lru_cache(maxsize=16)
def boundaries(query: Query) -> tuple[Boundary, ...]:
    """The boundaries that matter. One that changes with the time or the other states gets no treatment."""
    found = []
    with np.errstate(all="ignore"):
        for sides in approaches(query):
            first = sides[0]
            walled_off = first.inward * (first.place - query.claim.region[first.axis][first.inward > 0]) >= 0
            if walled_off or not all(side.is_boundary for side in sides):
                continue
            seen = [_boundary(side) for side in sides]
            agreed = len({boundary.treatment for boundary in seen}) == 1
            treatment, order = seen[0].treatment if agreed else None, min(one.order for one in seen)
            place = first.place if seen[0].barrier is None else seen[0].barrier
            low, high = reach(query).box(_OUT_OF_REACH)[first.axis] + 1e4 * first.near[1] * np.array([-1, 1])
            found.append(
                replace(
                    seen[0],
                    treatment=treatment,
                    order=order,
                    uniform=bool(
                        np.isclose(
                            exponents := [v.scale_exponent for v in sides], exponents[0], rtol=1e-3
                        ).all()
                    ),
                    in_reach=seen[0].in_reach and low <= place <= high,
                )
            )
    closed = [one.approach for one in found if one.encloses]

    def is_shut_out(approach: Approach) -> bool:
        return any(
            wall.axis == approach.axis
            and wall.inward * (approach.place + approach.inward * approach.near[0] - wall.place) < 0
            for wall in closed
        )

    return tuple(one for one in found if not is_shut_out(one.approach))


def treated(query: Query) -> list[Boundary]:
    """The boundaries at which a step is changed."""
    return [one for one in boundaries(query) if one.treatment and not _is_harmless(one.approach)]


def enclosing(query: Query) -> Array:
    """The boundaries that hold in the paths from every point, with axes (state, low or high)."""
    ends = np.tile([-math.inf, math.inf], (query.states, 1))
    for wall in (one.approach for one in boundaries(query) if one.encloses):
        ends[wall.axis, int(wall.inward < 0)] = wall.place
    return ends


def live_region(query: Query) -> Array:
    """The barriers, with axes (state, low or high): infinite where there is none, or no path gets to it."""
    return np.where(np.isfinite(enclosing(query)), [-math.inf, math.inf], query.claim.region)


def _stops_at_once(approach: Approach) -> bool:
    restless = any(
        CHANGE * abs(gain[0]) > abs(gain[1]) and sum(side.intensity for side in driver.sides) == math.inf
        for driver, gain in zip(approach.dynamics.drivers, approach.gains(approach.near), strict=True)
    )
    return approach.is_boundary and (approach.is_reached or (approach.push == 0 and not restless))


def stopped_at_once(query: Query, time: float) -> Mask:
    """Which points are on a barrier that paths which start at that time rest on, or return to at once."""
    stopped = np.zeros(len(query.points), dtype=bool)
    for point, axis, end in np.argwhere(query.starts.T[..., None] == query.claim.region).tolist():
        barrier = query.claim.region[axis][end]
        stopped[point] |= _stops_at_once(
            Approach(query, axis, barrier, 1 - 2 * end, query.starts[:, point], time)
        )
    return stopped
