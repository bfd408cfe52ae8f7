"""The equations of a period as a polynomial in time, so that few of them need be assembled."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csr_array

from levysde.support.arrays import Array
from rothe.backend.base import Matrix
from rothe.generator.operator import Generator
from rothe.stepping.discretisation import Discretisation, RightHandSide
from rothe.stepping.periods import Period
from rothe.stepping.scales import occupation
from rothe.stepping.stepper import Stepper
from rothe.stepping.timeline import Timeline

_COUNTS = (3, 5, 9, 17, 33)  # of Chebyshev's extreme points: each set holds the one before
_MOST_ENTRIES = 1 << 25  # 256 MB, in the matrices at all of them
_ROUNDING = 1e-10  # of the scale: what the test finds of rounding in the matrices
_SMOOTH_FROM, _SMOOTH_GAIN = 17, 100  # a smooth problem's error falls faster than that on the way there


def _nodes(count: int) -> Array:
    """In [0, 1], with the same bits in every set."""
    return (1 - np.cos(np.pi * (np.arange(count) / (count - 1)))) / 2


def _lagrange(nodes: Array, shares: Array | float) -> Array:
    """The weights of the values at the nodes in their interpolant, with axes (share, node)."""
    at, own = (chebyshev.chebvander(2 * x - 1, len(nodes) - 1) for x in (shares, nodes))
    return np.linalg.solve(own.T, at.T).T


def _spare(count: int) -> list[int]:
    """The nodes that a worse interpolant does without: those next to the ends."""
    return sorted({1, count - 2})


class _Stored(Generator):
    """Like another generator, but for its `matrix`."""

    def __init__(self, like: Generator, matrix: Matrix) -> None:
        vars(self).update(vars(like))
        self.matrix = matrix

    def __call__(self, u: Array) -> Array:
        return self.backend.total(self.matrix @ u)

    def preconditioner(self, rate: float) -> Matrix:
        return rate * self.mass - self.matrix


def _combination(matrices: Sequence[Matrix]) -> Callable[[Array], Matrix]:
    """The sum of the matrices with given weights, as one product with their stacked entries."""
    if any(isinstance(matrix, np.ndarray) for matrix in matrices):
        stack = np.array([one if isinstance(one, np.ndarray) else one.toarray() for one in matrices])
        return lambda weights: np.tensordot(weights, stack, 1)
    pattern = csr_array(sum(map(abs, matrices)))
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    entries = np.array([matrix[rows, pattern.indices] if len(rows) else [] for matrix in matrices])
    return lambda weights: csr_array((weights @ entries, pattern.indices, pattern.indptr), pattern.shape)


def interpolant(
    timeline: Timeline, period: Period, count: int, *, worse: bool = False
) -> Callable[[float], Discretisation]:
    """The equations at any calendar time in the period, from those at `count` times; for 0, as they are."""
    if not count:
        return timeline.at
    nodes = np.delete(_nodes(count), _spare(count)) if worse else _nodes(count)
    dates = np.array([period.date(period.start + period.length * node) for node in nodes])
    given = [timeline.at(date) for date in dates.tolist()]
    matrix = _combination([-one.generator.preconditioner(0.0) for one in given])
    sides = np.array([[one.payoff[1:], one.truncation_bound[1:]] for one in given])
    like, shares = given[len(given) // 2], (dates[0] - dates) / (dates[0] - dates[-1])

    def at(time: float) -> Discretisation:
        (weights,), equations = _lagrange(shares, (dates[0] - time) / (dates[0] - dates[-1])), copy(like)
        equations.generator = _Stored(like.generator, matrix(weights))
        payoff, bound = np.tensordot(weights, sides, 1)
        equations.payoff = RightHandSide(like.payoff.start, *payoff)
        equations.truncation_bound = RightHandSide(like.truncation_bound.start, *bound)
        return equations

    return at


def sufficient_count(timeline: Timeline, period: Period, u: Array, tolerance: float) -> int:
    """The fewest times for an `interpolant` under which the solution from u errs by that share of its scale.

    The worse interpolant is tested at its spare nodes, by the change that its error there would make in a
    step over the period. The answer is 0 if none will do: if jumps are not stored, if the problem is not
    smooth in time, or if more changes than the generator and the right-hand side.
    """
    middle = timeline.at(period.date(period.start + period.length * _nodes(3)[1]))
    if middle.generator.matrix_free:
        return 0
    weights, before = occupation(middle) / timeline.setting.scale, np.inf
    with Stepper(middle, 1 / period.length + 2 * max(timeline.setting.growth_rate, 0)) as stepper:
        w = stepper.step(u, middle.payoff, u)

        def form(one: Discretisation) -> Array:
            return np.array([one.known, one.ties @ w, one.generator.apply_mass(w)])

        @cache
        def right_side(node: float) -> Array:
            one = timeline.at(period.date(period.start + period.length * node))
            side = np.where(one.known, one.payoff.known_values, one.generator(w) + one.payoff.source)
            return side if np.array_equal(form(one), form(middle)) else side * np.nan

        for count in (count for count in _COUNTS if count * timeline.entries <= _MOST_ENTRIES):
            nodes, spare = _nodes(count), _spare(count)
            sides = np.array([*map(right_side, nodes.tolist())])
            if np.isnan(sides).any():
                break
            misses = sides[spare] - _lagrange(np.delete(nodes, spare), nodes[spare]) @ np.delete(
                sides, spare, 0
            )
            error = max(weights @ np.abs(stepper.correction(miss, middle.known)) for miss in misses)
            if error <= max(tolerance, _ROUNDING):
                return count
            if count >= _SMOOTH_FROM and error * _SMOOTH_GAIN > before:
                break
            before = error
    return 0
