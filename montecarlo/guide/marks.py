"""The mean over an event's marks, in the standard variates that the samplers draw.

The mark with the largest effect *leads*: its range is cut wherever the move has a kink or turns, and wherever
the landing place crosses a given level, and each piece gets a Gauss rule. The other marks get fixed rules.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import product

import numpy as np
from scipy.special import gammainc, gammainccinv, gammaincinv, gammaln, ndtr, xlogy

from levysde import Expression
from levysde.formula.expression import Function
from levysde.model.event import Event
from levysde.support.arrays import Array, Indices
from levysde.support.quadrature import interval_rule, measure_rule
from montecarlo.samplers.events import Kind, Variate, variate

_SCORES = np.arange(-12.0, 13)  # fences of a normal variate, a deviation apart; beyond them lies 1e-33
_NEAR_ZERO = 4.0 ** -np.arange(22)  # fences before a singular end: Gauss's 8 nodes then err by 3^-16
_SECANTS, _SETTLED = 12, 1e-13  # for a root, which most reach in five; and the last step, of its bracket
_INSET = 1e-10  # of a piece: a move that jumps at its end is read from the inside
# The nodes of another mark, by the number of states, and by its effect as a share of the leading one's.
_SHARES, _OUTER_NODES = (1e-3, 0.03, 0.3), ((2, 4, 10, 24), (1, 2, 4, 6), (1, 2, 3, 4))
_INNER_NODES = (8, 4, 3)  # on a piece, by the number of states, whose aims are 1e-6, 1e-4 and 1e-3


@lru_cache(maxsize=64)
def _fences(mark: Variate) -> tuple[Array, Array]:
    """Between which the density and the mark are near polynomials; and the chance to be further out."""
    if mark.kind == Kind.NORMAL:
        return _SCORES, ndtr(-np.abs(_SCORES))
    if mark.kind == Kind.UNIFORM:
        return np.linspace(0, 1, 5), np.ones(5)
    if mark.kind == Kind.OTHER:  # the variate is the chance of being below
        x = np.union1d(np.append(_NEAR_ZERO / 4, 1 - _NEAR_ZERO / 4), np.linspace(0.25, 0.75, 5))
        return x, np.minimum(x, 1 - x)
    tails = ndtr(_SCORES[_SCORES < 0])
    x = np.concatenate([gammaincinv(mark.shape, [*tails, 0.5]), gammainccinv(mark.shape, tails[::-1])])
    # Low down the fences are geometric if the density or the mark is a fractional power there.
    powers = mark.shape % 1 or (mark.law.name == "weibull")
    x = np.union1d(x[x > 1], np.append(_NEAR_ZERO, 0) if powers else [0, 1]) if x[0] < 1 else x
    return x, np.where(x < mark.shape, 1.0, np.interp(x, x[-len(tails) :], tails[::-1], left=1))


def _density(mark: Variate, x: Array) -> Array:
    if mark.kind == Kind.NORMAL:
        return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    if mark.kind in (Kind.UNIFORM, Kind.OTHER):
        return np.ones_like(x)
    return np.exp(xlogy(mark.shape - 1, x) - x - gammaln(mark.shape) if mark.shape != 1 else -x)


def _values(mark: Variate, x: Array) -> Array:
    return mark.law.below(x) if mark.kind == Kind.OTHER else mark.mark(x)


def _rule(mark: Variate, low: Array, high: Array, nodes: int) -> tuple[Array, Array]:
    """Variates and chances on each piece. One that starts at a pole of the density gets its exact mass."""
    x, weights = interval_rule(low, high, nodes)
    weights = weights * _density(mark, x)
    if mark.kind == Kind.GAMMA and (first := low == 0).any():
        weights[first] *= (gammainc(mark.shape, high[first]) / weights[first].sum(1).clip(1e-300))[:, None]
    return x, weights


def _fixed_rule(mark: Variate, nodes: int | None) -> tuple[Array, Array]:
    """Marks and chances by Gauss's rule for the variate's own law; all the atoms if `nodes` is None."""
    if mark.law.atoms:
        return mark.law.atoms if nodes is None else measure_rule(*mark.law.atoms, 2 * nodes)
    fences = _fences(mark)[0]
    x, chances = _rule(mark, fences[:-1], fences[1:], 16)
    x, chances = measure_rule(x.ravel(), chances.ravel(), nodes or 1)
    return _values(mark, x), chances


@dataclass(frozen=True, eq=False)
class _Pieces:
    """Intervals of the leading variate, each for one `row`, in the order of the rows and then their own."""

    rows: Indices
    low: Array
    high: Array

    def cut(self, function: Callable[[Indices, Array], Array], levels: Array) -> "_Pieces":
        """Wherever a function, which is monotone on each piece, passes one of the rising levels.

        All the roots are sought at once, by false position with the Anderson-Björck scaling.
        """
        inner = self.low + np.outer([_INSET, 1 - _INSET], self.high - self.low)
        ends = np.nan_to_num([function(self.rows, x) for x in inner]).clip(-1e150, 1e150)
        first, last = np.searchsorted(levels, ends.min(0), "right"), np.searchsorted(levels, ends.max(0))
        counts = np.maximum(last - first, 0)
        owner = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        level = levels[np.where((ends[0] < ends[1])[owner], first[owner] + rank, last[owner] - 1 - rank)]
        (a, b), (at_a, at_b) = inner[:, owner], ends[:, owner] - level
        roots, open_ = b.copy(), np.arange(len(owner))
        for _ in range(_SECANTS):
            roots[open_] = x = b - at_b * (b - a) / (at_b - at_a)
            at_x = np.nan_to_num(function(self.rows[owner[open_]], x)).clip(-1e150, 1e150) - level[open_]
            same, shrink = at_x * at_b > 0, 1 - at_x / at_b
            going = np.abs(at_x) > _SETTLED * np.abs(at_b - at_a)
            a, at_a = np.where(same, a, b), np.where(same, at_a * np.where(shrink > 0, shrink, 0.5), at_b)
            a, b, at_a, at_b, open_ = (part[going] for part in (a, x, at_a, at_x, open_))
            if not len(open_):
                break
        roots = np.nan_to_num(roots).clip(self.low[owner], self.high[owner])
        low, high = np.repeat(self.low, counts + 1), np.repeat(self.high, counts + 1)
        places = np.arange(len(owner)) + owner
        high[places], low[places + 1] = roots, roots
        return _Pieces(np.repeat(self.rows, counts + 1), low, high)


@dataclass(frozen=True, eq=False)
class MarkRule:
    """For an event that does not read the time. Marks that are rarer than `negligible` are left out, and
    every rule is finer for more `parts`. The marks' effects are judged at the states `seen`."""

    event: Event
    seen: Array
    negligible: float
    parts: int

    @cached_property
    def _variates(self) -> list[Variate]:
        return [variate(law) for _, law in self.event.marks]

    @cached_property
    def _effects(self) -> Array:
        """How much of the moves' spread is due to each mark, from its 5% quantile to its 95% one."""
        quantiles = np.array([law.below(np.array([0.05, 0.5, 0.63, 0.95])) for _, law in self.event.marks])
        spreads = []
        for k in range(len(quantiles)):
            marks = np.where(np.arange(len(quantiles))[:, None] == k, quantiles, quantiles[:, 2:3])
            moves = np.nan_to_num(self.event.moves(self.seen[..., None], marks), posinf=0, neginf=0)
            spreads.append(np.ptp(moves, axis=2).mean(1))
        return (spreads / np.max(spreads, axis=0).clip(1e-300)).max(1) if spreads else np.empty(0)

    @cached_property
    def _lead(self) -> int | None:
        continuous = [k for k, mark in enumerate(self._variates) if not mark.law.atoms]
        return max(continuous, key=self._effects.__getitem__, default=None)

    @cached_property
    def _outer(self) -> tuple[Array, Array]:
        """All but the leading mark, with axes (mark, node), and their chances."""
        rules, nodes = [], _OUTER_NODES[len(self.seen) - 1]
        for k, mark in enumerate(self._variates):
            count = nodes[np.searchsorted(_SHARES, self._effects[k])]
            finer = None if self._lead is None else count + (self.parts - 1) * (count // 2 + 1)
            rules.append((np.zeros(1), np.ones(1)) if k == self._lead else _fixed_rule(mark, finer))
        index = np.array([*product(*(range(len(z)) for z, _ in rules))], dtype=int).T
        chosen = [(z[own], chances[own]) for (z, chances), own in zip(rules, index, strict=True)]
        marks = np.array([z for z, _ in chosen]).reshape(len(rules), index.shape[1])
        return marks, np.prod([np.ones(index.shape[1]), *(chances for _, chances in chosen)], axis=0)

    @cached_property
    def _lead_fences(self) -> Array:
        fences, tails = _fences(self._variates[self._lead or 0])
        kept = np.flatnonzero(tails > self.negligible)
        fences = fences[max(kept[0] - 1, 0) : kept[-1] + 2]
        return np.interp(
            np.arange((len(fences) - 1) * self.parts + 1) / self.parts, range(len(fences)), fences
        )

    def size(self, levels: Sequence[Array]) -> int:
        """About the number of landings from one state."""
        crossed = sum(len(own) for axis, own in enumerate(levels) if self.event.moves_along(axis))
        pieces = 0 if self._lead is None else len(self._lead_fences) + crossed // 2
        return len(self._outer[1]) * max(pieces * _INNER_NODES[len(levels) - 1], 1)

    def _turns(self) -> list[Function]:
        """Functions at whose zeros the move has a kink or an extremum in the leading mark."""
        name, found = self.event.marks[self._lead or 0][0], []
        for entry in self.event.move:
            if isinstance(entry, Expression) and name in entry.inputs:
                found += [*entry.switches(), entry.derivative(entry.slots[name])]
        return [function for function in dict.fromkeys(found) if name in function.inputs]

    def landings(self, y: Array, levels: Sequence[Array]) -> tuple[Indices, Array, Array]:
        """For each landing from the states y: its state's index, its place and its chance."""
        marks, chances = self._outer
        point, node = np.divmod(np.arange(y.shape[1] * len(chances)), len(chances))
        if (lead := self._lead) is None:
            return point, y[:, point] + self.event.moves(y[:, point], marks[:, node]), chances[node]
        mark, fences, names = self._variates[lead], self._lead_fences, [name for name, _ in self.event.marks]

        def at(function: Function, rows: Indices, x: Array) -> Array:
            named = {
                name: marks[k, node[rows]]
                for k, name in enumerate(names)
                if k != lead and name in function.inputs
            }
            return function(*y[:, point[rows]], **named, **{names[lead]: _values(mark, x)})

        def landed(axis: int, rows: Indices, x: Array) -> Array:
            return y[axis, point[rows]] + at(self.event.move[axis], rows, x)

        rows = np.repeat(np.arange(len(point)), len(fences) - 1)
        pieces = _Pieces(rows, np.tile(fences[:-1], len(point)), np.tile(fences[1:], len(point)))
        for function in self._turns():
            pieces = pieces.cut(partial(at, function), np.zeros(1))
        for axis, own in enumerate(levels):
            if names[lead] in self.event.move[axis].inputs:
                pieces = pieces.cut(partial(landed, axis), own)
        x, weights = _rule(mark, pieces.low, pieces.high, _INNER_NODES[len(y) - 1])
        rows = pieces.rows[:, None]
        places = np.array([landed(axis, rows, x).ravel() for axis in range(len(y))])
        return np.repeat(point[pieces.rows], x.shape[1]), places, (weights * chances[node[rows]]).ravel()
