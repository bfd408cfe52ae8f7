"""Periodic grids, and a case's functions made periodic on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import irfftn, next_fast_len, rfftn
from scipy.special import erfc

from crosscheck.spectral.errors import NotConverged
from levysde.analysis.reach import reach
from levysde.formula.expression import Expression, Function, describe_place
from levysde.formula.kinks import zeros_along
from levysde.model.problem import Query
from levysde.support.arrays import Array, Complex
from levysde.support.quadrature import interval_rule

INNER = 0.75  # of the half period: where the window has fallen to one half
_TAPER = 0.08  # of the half period: the faces are then three tapers from `INNER`, where the window is 5e-6
_FILTER_DEPTH = 36  # exp(-36) is the rounding of a double, so the highest mode is removed
_FILTER_ORDER = 12  # high, so that modes below half the highest lose under 1%
_FEWEST_SAMPLES = {1: 1 << 14, 2: 320}  # of the payoff, along each axis


@dataclass(frozen=True, eq=False)
class PeriodicGrid:
    """`shape` equally spaced nodes on the periodic box centre ± half.

    `fineness` is how many times finer it is than the first grid. Other quadratures are refined with it, so
    that the change between two grids shows their errors too.
    """

    centre: Array
    half: Array
    shape: tuple[int, ...]
    fineness: float = 1.0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def origin(self) -> Array:
        return (self.centre - self.half)[:, None]

    @cached_property
    def nodes(self) -> Array:
        """With axes (state, node)."""
        shares = np.indices(self.shape).reshape(len(self.shape), -1) / np.array(self.shape)[:, None]
        return self.origin + 2 * self.half[:, None] * shares

    @cached_property
    def orders(self) -> list[np.typing.NDArray[np.intp]]:
        """The signed mode numbers along each axis of a real transform. The shape has to be odd."""
        full = [(np.arange(count) + count // 2) % count - count // 2 for count in self.shape[:-1]]
        return [*full, np.arange(self.shape[-1] // 2 + 1)]

    @cached_property
    def waves(self) -> Array:
        """The wave vectors, with axes (state, mode)."""
        orders = np.array(np.meshgrid(*self.orders, indexing="ij")).reshape(len(self.shape), -1)
        return orders * math.pi / self.half[:, None]

    def to_nodes(self, modes: Complex) -> Array:
        lead = modes.shape[:-1]
        stacked = modes.reshape(*lead, *map(len, self.orders))
        return irfftn(stacked, self.shape, norm="forward").reshape(*lead, -1)

    def phases(self, y: Array) -> Complex:
        """exp(ik·(y - origin)), with axes (place, mode)."""
        total = np.ones((y.shape[1], 1), dtype=complex)
        for place, half, orders in zip(y - self.origin, self.half, self.orders, strict=True):
            factor = np.exp(1j * math.pi / half * np.outer(place, orders))
            total = (total[:, :, None] * factor[:, None]).reshape(len(place), -1)
        return total

    def reader(self, y: Array, *, filtered: bool) -> Complex:
        """The matrix whose product with the modes has the values at y as its real part.

        The exponential filter exp(-depth·(k/k_max)^order) keeps the ripples of a kink from spreading to
        places where the function is smooth.
        """
        weights = np.where(self.waves[-1] > 0, 2.0, 1.0)
        if filtered:
            shares = self.waves / np.abs(self.waves).max(1, keepdims=True)
            weights *= np.exp(-_FILTER_DEPTH * (shares**_FILTER_ORDER).sum(0))
        return self.phases(y) * weights

    def window(self, y: Array) -> Array:
        """1 in the middle of the box, falling smoothly to 0 at its faces."""
        depth = np.abs(y - self.centre[:, None]) / self.half[:, None]
        return (erfc((depth - INNER) / _TAPER) / 2).prod(0)

    def periodic(self, values: Array) -> Array:
        """Values with the nodes as their last axis, blended near the faces into their mean there."""
        window = self.window(self.nodes)
        return window * values + (1 - window) * np.average(values, -1, 1 - window)[..., None]


def defined(function: Function, query: Query, y: Array, /, **marks: Array) -> Array:
    """A function's values. Beyond a wall that no path passes it need not be defined, and is continued."""
    values = function(*y, **marks)
    if not np.isfinite(values).all():
        walls = reach(query).invariant_bounds
        values = np.where(np.isfinite(values), values, function(*y.T.clip(*walls.T).T, **marks))
    bad = ~np.isfinite(values)
    if bad.any():
        raise NotConverged(
            f"{function.key} is not finite at {describe_place(y, {}, bad)}, on its periodic grid"
        )
    return values


def reads_state(function: Function, query: Query) -> bool:
    """Whether a function may depend on the state, and not only on the time or on marks."""
    if not isinstance(function, Expression):
        return True
    return any(node.op == "variable" and node.value < query.states for node in function.tree.walk())


def payoff_modes(payoff: Callable[[Array], Array], switches: list[Function], grid: PeriodicGrid) -> Complex:
    """The grid's Fourier coefficients of the windowed payoff, from a finer grid so that few are aliased.

    With kinks in one state, the samples are means over cells. That multiplies mode m of N by sinc(m/N),
    which is divided out again.
    """
    states = len(grid.shape)
    counts = tuple(next_fast_len(_FEWEST_SAMPLES[states] + 2 * count, real=True) for count in grid.shape)
    fine = PeriodicGrid(grid.centre, grid.half, counts)
    averaged = states == 1 and bool(switches)
    values = _cell_means(payoff, switches, fine.nodes[0]) if averaged else payoff(fine.nodes)
    modes = rfftn(fine.periodic(values).reshape(counts), norm="forward")[np.ix_(*grid.orders)].ravel()
    return modes / np.sinc(grid.orders[0] / counts[0]) if averaged else modes


def _cell_means(payoff: Callable[[Array], Array], switches: list[Function], x: Array) -> Array:
    """The payoff's mean over the cell around each x, with the cells cut at its kinks and jumps."""
    step, anchor = x[1] - x[0], x[len(x) // 2, None]
    breaks = zeros_along(switches, anchor, 0, x)
    breaks = zeros_along(switches, anchor, 0, np.union1d(x, breaks))  # finds both sides of a narrow spike
    faces = np.append(x, x[-1] + step) - step / 2
    edges = np.union1d(faces, breaks)
    points, weights = interval_rule(edges[:-1], edges[1:], 2)
    pieces = (payoff(points.reshape(1, -1)).reshape(points.shape) * weights).sum(1)
    return np.add.reduceat(pieces, np.searchsorted(edges, faces[:-1])) / np.diff(faces)
