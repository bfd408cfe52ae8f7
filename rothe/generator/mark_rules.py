"""Quadrature over the marks of a jump event. Every rule is finer at a higher quadrature order."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from levysde.formula.kinks import rough_places
from levysde.model.event import Event
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule, measure_rule
from rothe.backend.base import NotSolved
from rothe.fem import Setting

_DEPTHS = np.array([0, 2, 5, 9, 14, 20, 27, 35, 45, 60, 80, 110, 150, 200])  # -log of twice a tail's chance
_OFFSETS = 4.0 ** np.arange(1, 200)  # from the median, in spreads: a power tail is smooth between two
_NEAR_END = 0.25  # of the way from an end to the median: nearer quantiles would only crowd the panels
_LOOSEST = 1e-3  # of the payoff's scale: at a looser accuracy a rule would lose the shape of the tails
_STATES = 5  # from which a move is examined
_FINE_NODES, _FINE_PARTS = 6, 8  # in each part of a panel, for the rule from which the coarse one is derived
_PIECE_NODES = 6  # the most of one Gauss rule in the coarse one
_DENSITY, _GROWTH = 0.9, 1.5  # a coarse rule's nodes for each typical move at order 0, and their growth
_NEAR = 6  # typical moves: beyond them u is taken to vary on the scale of the distance
_FEW = 16  # atoms of a law are always kept as they are
_SAME_MEAN = 1e-4  # of a typical move: a rule that misses the mean by more has not seen what the atoms do
_MOST_COMBINED = 50_000  # combinations of marks


class MarkRule:
    """The rules for one mark of an event, fitted to what it does while the others take ordinary values.

    `negligible` is the chance of a mark that may be missed, or its chance times the payoff's growth.
    """

    def __init__(self, setting: Setting, event: Event, index: int, order: int) -> None:
        self.setting, self.event, self.index, self.order = setting, event, index, order
        self.law = event.marks[index][1]
        self.negligible = negligible_chance(setting, event, order)
        self._states = setting.usual[:, np.linspace(0, len(setting.usual.T) - 1, _STATES).astype(int)]

    def _moves(self, z: Array) -> Array:
        """With axes (state, sample, value of the mark), and 0 where they are undefined."""
        ordinary = np.array([0.3, 0.9])
        marks = np.array([law.below(ordinary)[:, None, None] + 0 * z for _, law in self.event.marks])
        marks[self.index] = z
        moves = self.event.moves(self._states[:, None, :, None], marks)
        return np.nan_to_num(moves).clip(-1e150, 1e150).reshape(len(moves), -1, len(z))

    def _growth(self, z: Array) -> Array:
        """By how much the payoff, where such a mark leads, exceeds that at the start and its scale."""
        y, setting = np.tile(self._states, 2)[..., None], self.setting
        sizes = setting.claim_size(y + self._moves(z.ravel())) / (setting.scale + setting.claim_size(y))
        return np.maximum(sizes.max(0), 1).reshape(z.shape)

    def _first_edges(self) -> Array:
        """Quantiles out to where the tails are negligible, or to the law's ends, and places in between."""
        law, tails, parts = self.law, np.exp(-_DEPTHS) / 2, []
        spread = float(np.ptp(law.below(np.array([0.25, 0.75]))))
        for quantile, end, sign in zip((law.below, law.above), law.ends, (-1, 1), strict=True):
            with np.errstate(all="ignore"):
                z = quantile(tails)
            z = z[np.isfinite(z)]
            if math.isfinite(end):
                z = np.append(z[np.abs(z - end) >= _NEAR_END * abs(z[0] - end)], end)
            else:
                z = z[
                    : np.flatnonzero(tails[: len(z)] * self._growth(z) > self.negligible).max(initial=0) + 2
                ]
            offsets = spread * _OFFSETS
            parts += [z, z[0] + sign * offsets[offsets < abs(z[-1] - z[0])]]
        return np.unique(np.concatenate(parts))

    @cached_property
    def kinks(self) -> Array:
        """The values of a continuous mark at which the move from the first point is not smooth."""
        edges = self._first_edges()
        z = np.unique(np.linspace(edges[:-1], edges[1:], _FINE_PARTS + 1))
        axes = [axis for axis in range(len(self._states)) if self.event.moves_along(axis)]
        found = [rough_places(lambda z, k=k: self._moves(z)[k, 0], z, self.law.median) for k in axes]  # type: ignore[misc]
        return np.concatenate([[], *found]).clip(edges[0], edges[-1])

    @cached_property
    def panels(self) -> tuple[Array, Array, Array]:
        """A continuous law as panels, with axes (low or high, panel), and as atoms with their chances.

        A panel is halved until a Gauss rule of 2 + 2·order nodes integrates the density. At a pole of the
        density the halving ends with an atom, which takes the chance that the others leave on its side.
        """
        edges, median = np.union1d(self._first_edges(), self.kinks), self.law.median
        thinnest = np.ptp(self.law.below(np.array([0.25, 0.75]))) * 10.0 ** (-6 - 2 * self.order)
        (low, high), panels, atoms, left = (edges[:-1], edges[1:]), [], [], np.full(2, 0.5)
        while len(low):
            rules = (interval_rule(low, high, nodes) for nodes in (2 + 2 * self.order, 24))
            with np.errstate(all="ignore"):
                rough, chance = (np.nan_to_num(w * self.law.density(z), posinf=0).sum(1) for z, w in rules)
            middle = (low + high) / 2
            good = np.abs(rough - chance) <= self.negligible / self._growth(middle) + 1e-13 * chance
            thin = ~good & (high - low < thinnest + 1e-11 * np.abs(middle))
            left -= np.bincount(middle > median, chance * good, 2)
            panels.append(np.array([low, high])[:, good & (chance > 0)])
            atoms.append(np.array([middle, chance])[:, thin])
            low, high = (
                np.append(*pair)[np.tile(~good & ~thin, 2)] for pair in ((low, middle), (middle, high))
            )
        z, chances = np.hstack(atoms)
        side = (z > median).astype(int)
        chances = chances * left.clip(0)[side] / np.bincount(side, chances, 2)[side]
        if abs(left.sum() - chances.sum()) > 1e-7 + 10 * self.negligible:
            raise NotSolved(f"the density of the mark {self.event.marks[self.index][0]} is too rough")
        return np.hstack(panels), z, chances

    @cached_property
    def fine(self) -> tuple[Array, Array]:
        """Rising values and their chances: the law's own atoms, or a rule far finer than `coarse`."""
        if self.law.atoms:
            return self.law.atoms
        (low, high), atoms, chances = self.panels
        cuts = np.linspace(low, high, _FINE_PARTS * 2 ** (self.order // 2) + 1)
        z, w = (part.ravel() for part in interval_rule(cuts[:-1], cuts[1:], _FINE_NODES))
        z, w = np.append(z, atoms), np.append(w * self.law.density(z), chances)
        return np.sort(z), w[np.argsort(z)]

    @cached_property
    def _typical(self) -> Array:
        """The mean size of one move along each axis, but at most the state's scale, with axes (state, sample)."""
        sizes = np.abs(self.event.rough_moves(self._states)) @ self.event.rough_rule[1]
        return np.tile(np.minimum(sizes, self.setting.reach.scale[:, None]), 2) + 1e-300

    @cached_property
    def _lengths(self) -> Array:
        """The way that the landing place covers as the mark rises through the fine rule, in typical moves.

        A piece's error goes like its chance times a high power of its length, so the way counts by a root of
        the chance to get there.
        """
        z, w = self.fine
        with np.errstate(over="ignore"):
            places = (self._moves(z) / self._typical[..., None]).clip(-1e200, 1e200)
        weights = w * self._growth(z)
        tails = np.minimum(weights.cumsum()[:-1], weights[::-1].cumsum()[-2::-1])
        steps = np.abs(np.diff(_NEAR * np.arcsinh(places / _NEAR))).max((0, 1))
        return np.append(0, np.cumsum(steps * np.minimum(2 * tails, 1) ** (1 / (2 * _PIECE_NODES))))

    @property
    def effect(self) -> float:
        """The whole of that way."""
        return float(self._lengths[-1])

    def coarse(self, refinement: float = 1.0) -> tuple[Array, Array]:
        """Few values and their chances: Gauss rules for the law on pieces of equal `_lengths`.

        Each order has half as many nodes again, and one more at least, so that the change between two
        orders measures the error. A mark of tiny effect only gets those whose power of it is not negligible.
        """
        z, w = self.fine
        count = math.ceil(refinement * _DENSITY * _GROWTH**self.order * self.effect) + self.order
        if self.effect < 0.1:
            count = min(count, math.ceil(math.log(self.negligible, max(self.effect, 1e-30)) / 2))
        if len(z) <= max(count, _FEW):
            return z, w
        counts = np.array(
            [len(part) for part in np.array_split(range(count), math.ceil(count / _PIECE_NODES))]
        )
        marks = np.searchsorted(self._lengths, self.effect * counts.cumsum()[:-1] / count)
        kinks = () if self.law.atoms else np.searchsorted(z, self.kinks)
        rules = []
        for start, end in pairwise(np.unique([0, *marks, *kinks, len(z)])):
            nodes = counts[np.searchsorted(marks, start, side="right")]
            rules.append(measure_rule(z[start:end], w[start:end], nodes))
        values, chances = np.hstack(rules)
        miss = np.abs(self._moves(values) @ chances - self._moves(z) @ w)
        return (z, w) if self.law.atoms and (miss > _SAME_MEAN * self._typical).any() else (values, chances)


def negligible_chance(setting: Setting, event: Event, order: int) -> float:
    """The chance, at one event, of what a rule of that order may miss."""
    count = max(float(event.probe_rate(setting.usual).max()) * setting.query.horizon, 1.0)
    return max(min(setting.accuracy / setting.scale, _LOOSEST) * 10.0 ** (-2 - order) / count, 1e-16)


def combined(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The product of rules: values with axes (mark, atom), and chances that sum to 1."""
    if math.prod(len(chances) for _, chances in rules) > max([_MOST_COMBINED, *(len(w) for _, w in rules)]):
        raise NotSolved("a jump has too many marks for a quadrature: merge some, or use simulate")
    marks, chances = np.empty((0, 1)), np.ones(1)
    for values, weights in rules:
        marks = np.vstack([np.repeat(marks, len(values), axis=1), np.tile(values, len(chances))])
        chances = np.outer(chances, weights / weights.sum()).ravel()
    return marks, chances
