"""How far the process can get: a rough box for each small probability.

These are guides. Rothe measures its own domain cut afterwards, and Monte Carlo uses them only to
size what its paths may have missed.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from levysde.arrays import Array
from levysde.case import Case
from levysde.memo import per_problem
from levysde.rays import DECADES, Rays

_SKETCH_STEPS = (200, 4000)  # the fewest and the most; the most take a third of a second
_SKETCH_TURN = 0.15  # radians in a step: the midpoint rule then gains 4e-4 in radius for each radian
_SKETCH_PATHS = 64
_RUNAWAY = 20  # local scales: a wider box of ordinary paths has been stretched by its coefficients
_STRETCHED = 4  # times a sketch's range; the box of a constant coefficient is about 1.5 times it
_UNSTABLE = 1e3  # a sketch that goes this many times as far as the rays has blown up on a stiff drift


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
        place = np.interp(-math.log10(probability), DECADES, np.arange(len(DECADES)))
        k = min(int(place), len(DECADES) - 2)
        return self.ends[k] + (place - k) * (self.ends[k + 1] - self.ends[k])

    def probability(self, axis: int, x: Array) -> Array:
        """About how likely a path is to get as far as x along that axis."""
        decades = np.append(0, DECADES[1:])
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


def _local_scale(case: Case) -> Array:
    sde = case.sde
    moves = [max(driver.spread(sde.horizon), abs(driver.b) * sde.horizon) for driver in sde.drivers]
    noise = np.einsum("kjp,j->kp", np.abs(sde.coefficient_at(case.starts)), moves)
    scale = np.maximum(noise, np.abs(sde.drift_at(case.starts)) * sde.horizon).max(1)
    fallback = np.maximum(np.abs(case.starts).max(1), scale.max()) / 4
    return np.where(scale > 0, scale, np.where(fallback > 0, fallback, 1.0))


def _is_coupled(case: Case) -> bool:
    """Whether a drift may turn the states into one another, which rays along the axes cannot follow."""
    return case.sde.states > 1 and any(entry.constant is None for entry in case.sde.drift or ())


@per_problem
def _turning(case: Case) -> float:
    """The radians in unit time at which the drift rotates the states about the first point."""
    sde, start = case.sde, case.starts[:, 0]
    if sde.drift is None or not _is_coupled(case):
        return 0.0
    jacobian = np.array([[entry.derivative(k)(*start) for k in range(sde.states)] for entry in sde.drift])
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobian).clip(-1e100, 1e100)).imag).max())


def rotates(case: Case) -> bool:
    """Whether the drift turns the states into one another by over a right angle within the horizon."""
    return _turning(case) * case.sde.horizon > math.pi / 2


@per_problem
def sketch(case: Case) -> Array:
    """States on a few rough paths, whose noise is Gaussian of the drivers' size. Axes (state, time, path)."""
    sde, random = case.sde, np.random.default_rng(0)
    steps = int(np.clip(_turning(case) * sde.horizon / _SKETCH_TURN, *_SKETCH_STEPS))
    step = sde.horizon / steps
    means = np.array([[driver.b * step] for driver in sde.drivers])
    sizes = np.array([[driver.spread(sde.horizon) / math.sqrt(steps)] for driver in sde.drivers])
    states = [case.starts[:, np.linspace(0, len(case.points) - 1, _SKETCH_PATHS).round().astype(int)]]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            y, moves = states[-1], means + sizes * random.standard_normal((len(sizes), _SKETCH_PATHS))
            drift = sde.drift_at(y + step / 2 * sde.drift_at(y, finite=False), finite=False)
            moved = y + step * drift + (sde.coefficient_at(y, finite=False) * moves).sum(1)
            states.append(np.where(np.isfinite(moved).all(0), moved, y))
    return np.stack(states, axis=1)


def _follow_all(rays: Rays, anchors: Array) -> Reach:
    states = len(anchors)
    ends, walls = np.empty((len(DECADES), states, 2)), np.empty((states, 2))
    for axis, (side, sign) in product(range(states), enumerate((-1, 1))):
        ends[:, axis, side], walls[axis, side] = rays.follow(axis, sign, anchors)
    return Reach(ends, walls + 0.0, rays.scale)


def _around_orbits(case: Case, rays: Rays, outer: Reach) -> Reach:
    """The boxes of a rotation, which rays take for a push that goes on: the sketch's, widened for tails."""
    paths = sketch(case)
    together = paths[..., : max(_SKETCH_PATHS // len(case.points) // 2, 8)]  # from the first point or few
    orbits = np.array([np.quantile(paths, 0.1, axis=2).min(1), np.quantile(paths, 0.9, axis=2).max(1)]).T
    spreads = np.array([driver.spread(case.sde.horizon) or math.inf for driver in case.sde.drivers])
    means = np.array([abs(driver.b) * case.sde.horizon for driver in case.sde.drivers])
    tails = (((rays.extents + rays.single_jumps).max(1).T - means) / spreads).max(1).clip(0)  # in spreads
    margins = np.outer(tails, together.std(2).max(1)) + np.outer(DECADES / 100, np.ptp(orbits, axis=1))
    ends = orbits + margins[..., None] * [-1, 1]
    ends = np.stack(
        [np.maximum(ends[..., 0], outer.ends[..., 0]), np.minimum(ends[..., 1], outer.ends[..., 1])], 2
    )
    return Reach(ends, outer.walls, np.minimum(outer.scale, np.ptp(ends[0], axis=1) / 2))


@per_problem
def reach(case: Case) -> Reach:
    """How far the paths of a case get."""
    rays = Rays(case, _local_scale(case))
    found = _along_rays(case, rays)
    return _around_orbits(case, rays, found) if rotates(case) else found


def _along_rays(case: Case, rays: Rays) -> Reach:
    if case.sde.states == 1:
        return _follow_all(rays, case.starts[:, :1])
    anchors = case.starts[:, :4]
    first = _follow_all(rays, anchors)
    if all(function.constant is not None for function in case.sde.functions):
        return first
    # The states feed each other: look again from their usual values, and test the walls from far ones.
    anchors = np.hstack([anchors, first.samples(1e-2, 24)])
    if _is_coupled(case):
        middle = sketch(case)[..., _SKETCH_PATHS // 2]
        extremes = middle[:, np.append(middle.argmin(1), middle.argmax(1))]
        if np.abs(extremes).max() < _UNSTABLE * np.abs(first.ends).max():
            anchors = np.hstack([anchors, extremes])
    second = _follow_all(rays, anchors)
    if np.isinf(second.walls).all():
        return second
    far = _follow_all(rays, np.hstack([anchors, second.samples(1e-20, 24)]))
    firm = np.isclose(far.walls, second.walls, rtol=1e-9, atol=0)
    ends = np.where(firm | np.isinf(second.walls) | (DECADES <= 3)[:, None, None], second.ends, far.ends)
    return Reach(ends, np.where(firm, second.walls, [-math.inf, math.inf]), rays.scale)


@per_problem
def payoff_range(case: Case, probability: float) -> float:
    """The largest difference between values of the payoff that paths reach with that probability."""
    values = case.killed_payoff(np.hstack([case.starts, reach(case).samples(probability)]), finite=False)
    values = values[np.isfinite(values)]
    return float(np.ptp(np.append(values, 0) if case.has_barrier else values))


@per_problem
def usual_states(case: Case) -> Array:
    """Some states that ordinary paths visit, with axes (state, sample).

    They fill the box of ordinary paths, unless growing coefficients have stretched that far past a sketch.
    """
    box, paths = reach(case), sketch(case)
    visited = paths[:, :: paths.shape[1] // 8, ::2].reshape(case.sde.states, -1)
    stretched = np.ptp(box.box(0.3), axis=1) > _STRETCHED * np.ptp(
        np.quantile(visited, [0.02, 0.98], axis=1), axis=0
    )
    return visited if stretched.any() else box.samples(0.3, 200)


def _has_run_away(case: Case) -> bool:
    """Whether growing coefficients have stretched the box of ordinary paths far past their own range."""
    box = reach(case)
    return bool((np.ptp(box.box(0.3), axis=1) > np.ptp(case.starts, axis=1) + _RUNAWAY * box.scale).any())


@per_problem
def payoff_scale(case: Case) -> float:
    """The size of the payoff's ordinary variation, which default tolerances are relative to."""
    ranges = (payoff_range(case, probability) for probability in (0.3, 1e-3, 1e-8))
    scale = next((size for size in ranges if size > 0), float(np.abs(case.payoff(*case.starts)).max()) or 1.0)
    if _has_run_away(case) or _is_coupled(case):  # such a box can be far larger than the paths' own range
        values = case.killed_payoff(sketch(case), finite=False)
        spans = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])  # of each path
        return min(scale, float(np.quantile(spans[1], 0.85) - np.quantile(spans[0], 0.15)) or scale)
    return scale


def value_tolerance(largest: float) -> float:
    """2% of the largest |value|, to one digit: a table that meets it has the values' leading digits."""
    return float(f"{0.02 * largest:.0e}")


def tolerance_of(case: Case, largest: float | None = None) -> float:
    """The case's tolerance; by default 0.2% of the payoff's scale, to one digit.

    The mean of a payoff that is seldom paid can be far below that. So once the `largest` |value| has been
    found, the default is at most its `value_tolerance`.
    """
    if case.tolerance is not None:
        return case.tolerance
    default = float(f"{0.002 * payoff_scale(case):.0e}")
    return min(default, value_tolerance(largest)) if largest else default
