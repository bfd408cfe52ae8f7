"""The entry points for whole paths and for their end values."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from levysde import SDE, CaseError, limits
from levysde.errors import quote, suggestion
from levysde.support.arrays import Array, Indices
from levysde.support.validation import REAL, Range, as_list, whole_number
from montecarlo.paths.extremum import ExtremumSDE
from montecarlo.paths.grids import Grid, SchemeName
from montecarlo.paths.noise import Noise, at_arrivals, exact_increments, independent, summed
from montecarlo.paths.stepping import Inputs, chain, needs_clock, take

Seed: TypeAlias = int | np.random.Generator

_MOST_VALUES = 1 << 27  # numbers in one `Paths`: 1 GB, and a few times that while it is built
_BLOCK_VALUES = 1 << 20  # numbers at once: 8 MB
_FEWEST_IN_BLOCK = 64  # numbers in a step, below which NumPy's overhead is all of its time


@dataclass(frozen=True, eq=False)
class Paths:
    """Sample paths. One that stops after fewer steps than the longest repeats its last node.

    Attributes:
        times: the grid, with axes (node, path); None where only X_e(q) can be drawn, without e(q).
        values: the scheme at the nodes, with axes (state, node, path).
        driver: X at the nodes, with axes (driver, node, path).
        extremum: for an `ExtremumSDE`, the running supremum or infimum, with axes (node, path).
        steps: the number of steps that each path took.
        interpolated: Ŷ at the times `at`, with axes (state, time, path).
        driver_at: X at the times `at`, with axes (driver, time, path).
        clock: "separate" if the drivers and the drift each ran on exponential times of their own.
    """

    times: Array | None
    values: Array
    driver: Array
    extremum: Array | None
    steps: Indices
    interpolated: Array
    driver_at: Array
    clock: Literal["shared", "separate"]

    @property
    def ends(self) -> Array:
        """The scheme's approximation of Y_T, with axes (state, path)."""
        return self.values[:, -1]


def sample_paths(
    sde: SDE | ExtremumSDE,
    start: ArrayLike,
    *,
    steps: int,
    paths: int = 1,
    scheme: SchemeName = "euler-poisson",
    at: ArrayLike = (),
    noise: Noise | None = None,
    seed: Seed = 0,
) -> Paths:
    """Paths of an Euler scheme from `start`, with n = `steps` steps to the horizon T on average.

    The schemes are those of Ferreiro-Castilla, Kyprianou and Scheichl (arXiv:1309.1839). All but the
    first need a driver that can be drawn at given times, or a `noise`. Jump events come one by one within a
    step, while the other terms stand still. Functions of t are read at the start of a step; in the
    Euler-Poisson scheme step k reads them at (k - ½)T/n, as Rothe's method does.

    Args:
        scheme: "euler-poisson" takes n steps, at the arrivals of a Poisson process of rate n/T; its
            mean-square error is O(n^-1/2) (Theorem 2.3). "last-before" and "first-after" stop at the
            arrival on that side of T, and have O(1/n) (Corollary 4.1). "euler" takes n equal steps, and
            has O(1/n) with a smaller constant.
        at: times in [0, T] at which to give Ŷ_t = Ŷ_s + a(Ŷ_s)(X_t - X_s), where s is the last node
            up to t (section 2.2). Where t_n < t, the chain is carried on to t.
        noise: draws the drivers in place of the library, such as `truncated(...)`. It is called once, as
            `noise(times, rng)`, with times on axes (node, path) that start at 0 and never fall. It returns
            X at those times, on axes (driver, node, path); for an `ExtremumSDE`, X and its extremum.
        seed: a number or a NumPy generator. The grid is drawn first, so it does not depend on `noise`.
    """
    origin = _origin(sde, start)
    steps, paths = _sizes(steps, paths)
    if scheme not in get_args(SchemeName):
        raise CaseError(f"scheme cannot be {quote(scheme)}. {suggestion(str(scheme), get_args(SchemeName))}")
    inside = Range(0, sde.horizon, "[]", "the interpolation is given up to the horizon")
    wanted = np.array([inside("at", time) for time in as_list(at)])
    size = (steps + len(wanted) + 1) * paths * (sde.states + len(sde.drivers) + 1)
    if size > _MOST_VALUES:
        raise CaseError(
            f"{paths:,} paths of {steps:,} steps are {size:,} numbers; the limit is {_MOST_VALUES:,}. "
            "Draw them in parts, or use sample_ends if the end values are enough."
        )
    rng = _generator(seed)
    need = f"scheme = {scheme!r}" if scheme != "euler-poisson" else "at" if len(wanted) else None
    noise = noise or _exact_noise(sde, need)
    if noise is None:
        return _without_times(sde, origin, steps, paths, rng)
    grid = Grid.draw(scheme, sde.horizon, steps, paths, wanted.max(initial=0), rng)
    calendar = (
        _by_arrival(sde, steps, grid.times) if scheme == "euler-poisson" else grid.times.clip(0, sde.horizon)
    )
    return _on_grid(sde, origin, grid, calendar, wanted, noise, rng)


def sample_ends(
    sde: SDE | ExtremumSDE,
    start: ArrayLike,
    *,
    steps: int,
    paths: int,
    scheme: SchemeName = "euler-poisson",
    noise: Noise | None = None,
    seed: Seed = 0,
) -> Array:
    """The scheme's approximations of Y_T, with axes (state, path), without keeping the paths.

    The arguments are those of `sample_paths`, which is called for one block of paths at a time.
    """
    origin = _origin(sde, start)
    steps, paths = _sizes(steps, paths)
    ends = np.empty((sde.states, whole_number("paths", paths, 1, _MOST_VALUES // sde.states)))
    rng, block = _generator(seed), max(_BLOCK_VALUES // steps, _FEWEST_IN_BLOCK, sde.states) // sde.states
    for first in range(0, paths, block):
        count = min(block, paths - first)
        drawn = sample_paths(sde, origin, steps=steps, paths=count, scheme=scheme, noise=noise, seed=rng)
        ends[:, first : first + count] = drawn.ends
    return ends


def _origin(sde: object, start: object) -> Array:
    if not isinstance(sde, SDE | ExtremumSDE):
        raise CaseError(f"sde must be an SDE or an ExtremumSDE, such as case.sde, not {quote(sde)}.")
    parts = as_list(start)
    if len(parts) != sde.states:
        raise CaseError(f"start must have {sde.states} number(s), one per state, not {quote(start)}.")
    return np.array([REAL("start", part) for part in parts])


def _sizes(steps: object, paths: object) -> tuple[int, int]:
    return whole_number("steps", steps, 1, limits.STEPS), whole_number("paths", paths, 1, limits.PATHS)


def _generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))


def _exact_noise(sde: SDE | ExtremumSDE, need: str | None) -> Noise | None:
    """The drivers at given times if they can be drawn so; if not, and something `need`s that, a refusal."""
    if isinstance(sde, ExtremumSDE):
        cause = f"the Wiener-Hopf factorisation gives a step's {sde.reads} without its duration"
        other = "a noise of your own that returns both"
    else:
        draws = [exact_increments(driver) for driver in sde.drivers]
        if None not in draws:
            return independent([draw for draw in draws if draw])
        cause = f"a {sde.drivers[draws.index(None)].family} driver can be drawn only at an exponential time"
        other = "noise=truncated(sde.drivers, cutoff), which leaves out the small jumps"
    if need:
        raise CaseError(
            f"{need} needs the driver at known times, but {cause}. Use the plain Euler-Poisson scheme at its "
            f"nodes, or give {other}."
        )
    return None


def _by_arrival(sde: SDE | ExtremumSDE, steps: int, times: Array) -> Array:
    """The calendar time that the Euler-Poisson scheme reads after each node, with the axes of its times."""
    middles = (np.minimum(np.arange(len(times)), steps - 1) + 0.5) * sde.horizon / steps
    return np.broadcast_to(middles[:, None], times.shape)


def _without_times(
    sde: SDE | ExtremumSDE, start: Array, steps: int, paths: int, rng: np.random.Generator
) -> Paths:
    x, timed = at_arrivals(sde, steps, paths, rng), needs_clock(sde)
    clock = summed(rng.exponential(sde.horizon / steps, (steps, paths))) if timed else np.zeros_like(x[0])
    drivers, nodes, none = len(sde.drivers), Inputs(clock, x), np.empty((0, paths), np.intp)
    values, interpolated = chain(
        sde, start, nodes, _by_arrival(sde, steps, clock), nodes.take(none), none, rng
    )
    return Paths(
        times=None,
        values=values,
        driver=x[:drivers],
        extremum=x[1] if isinstance(sde, ExtremumSDE) else None,
        steps=np.full(paths, steps),
        interpolated=interpolated,
        driver_at=np.empty((drivers, 0, paths)),
        clock="separate" if drivers > 1 or timed else "shared",
    )


def _drawn(sde: SDE | ExtremumSDE, noise: Noise, times: Array, rng: np.random.Generator) -> Inputs:
    rows = 2 if isinstance(sde, ExtremumSDE) else len(sde.drivers)
    x = np.array(noise(times.copy(), rng), dtype=float, ndmin=3, copy=None)
    if x.shape != (rows, *times.shape):
        first = f"X and its {sde.reads}" if isinstance(sde, ExtremumSDE) else "driver"
        raise CaseError(
            f"noise must return the shape {(rows, *times.shape)} ({first}, node, path), not {x.shape}."
        )
    if not np.isfinite(x).all():
        raise CaseError("noise must return finite numbers, not NaN or infinity. Note that a time may repeat.")
    return Inputs(times, x)


def _on_grid(
    sde: SDE | ExtremumSDE,
    start: Array,
    grid: Grid,
    calendar: Array,
    at: Array,
    noise: Noise,
    rng: np.random.Generator,
) -> Paths:
    if len(at):
        rising, order = np.unique(at, return_inverse=True)
        times, of_nodes, of_at = grid.merged(rising)
        both = _drawn(sde, noise, times, rng)
        nodes, between = both.take(of_nodes), both.take(of_at[order])
        before = of_at[order] - order[:, None] - 1
    else:
        nodes = _drawn(sde, noise, grid.times, rng)
        before = np.empty((0, len(grid.stops)), np.intp)
        between = nodes.take(before)
    values, interpolated = chain(sde, start, nodes, calendar, between, before, rng)
    if grid.stops.min() + 1 < len(grid.times):
        kept = np.minimum(np.arange(grid.stops.max() + 1)[:, None], grid.stops)
        nodes, values = nodes.take(kept), take(values, kept)
    return Paths(
        times=nodes.times,
        values=values,
        driver=nodes.x[: len(sde.drivers)],
        extremum=nodes.x[1] if isinstance(sde, ExtremumSDE) else None,
        steps=grid.stops,
        interpolated=interpolated,
        driver_at=between.x[: len(sde.drivers)],
        clock="shared",
    )
