"""Quadrature over one mark of a jump event. Every rule is finer at a higher quadrature order."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from levysde.formula.kinks import rough_places
from levysde.formula.scope import TIME
from levysde.model.event import Event
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule, measure_rule
from rothe.backend.base import NotSolved
from rothe.fem import Setting

_DEPTHS = np.array([0, 2, 5, 9, 14, 20, 27, 35, 45, 60, 80, 110, 150, 200])  # -log of twice a tail's chance
_OFFSETS = 4.0 ** np.arange(1, 200)  # from the median, in spreads: a power tail is smooth between two
_NEAR_END = 0.25  # of the way from an end to the median: nearer quantiles would only crowd the panels
_STATES, _FAR = 4, 1e-6  # usual states from which a move is examined, and the chance of two far ones
_ORDINARY = np.array([0.3, 0.7, 0.02, 0.98])  # the quantiles of the other marks meanwhile
_SPREAD = 2  # a move that is more than this many times as long from one state is measured by its own size
_FINE_NODES, _FINE_PARTS = 6, 8  # in each part of a panel, for the rule from which the coarse one is derived
_PIECE_NODES = 8  # the most of one Gauss rule in the coarse one
_DENSITY, _GROWTH = 0.9, 1.5  # a coarse rule's nodes for each typical move at order 0, and their growth
_NEAR = 6  # typical moves: beyond them u is taken to vary on the scale of the distance
_FEW = 16  # atoms of a law are always kept as they are
_SAME_MEAN = 1e-4  # of a typical move: a rule that misses the mean by more has not seen what the atoms do


class MarkRule:
    """The rules for one mark of an event, fitted to what it does while the others take ordinary values.

    The event may read the time, and the rules then serve at all times. `negligible` is the chance of values
    that may be missed, or their chance times the payoff's growth.
    """

    def __init__(self, setting: Setting, event: Event, index: int, order: int, negligible: float) -> None:
        self.setting, self.event, self.index, self.order = setting, event, index, order
        self.law, self.negligible = event.marks[index][1], negligible
        usual, far = setting.usual[:, :: len(setting.usual.T) // _STATES], setting.reach.box(_FAR)
        times = setting.query.calendar.extremes[: None if any(TIME in f.inputs for f in event.move) else 1]
        shares = _ORDINARY if len(event.marks) > 1 else _ORDINARY[:1]
        state, time, share = np.indices((len(usual.T) + 2, len(times), len(shares))).reshape(3, -1, 1)
        self._y, self._times = np.hstack([usual, far])[:, state], times[time]
        self._others = np.array(
            [law.below(shares[(share + k * state) % len(shares)]) for k, (_, law) in enumerate(event.marks)]
        )

    def _moves(self, z: Array, samples: slice = slice(None)) -> Array:
        """With axes (state, sample, value of the mark), and 0 where they are undefined."""
        marks = self._others[:, samples] + np.zeros(len(z))
        marks[self.index] = z
        moves = self.event.moves(self._y[:, samples], marks, t=self._times[samples])
        return np.nan_to_num(moves).clip(-1e150, 1e150)

    @cached_property
    def _quantiles(self) -> Array:
        """At the `_DEPTHS` of the lower and of the upper tail, or at the last depth that has a finite one."""
        with np.errstate(all="ignore"):
            z = np.array([quantile(np.exp(-_DEPTHS) / 2) for quantile in (self.law.below, self.law.above)])
        return np.take_along_axis(z, np.maximum.accumulate(np.isfinite(z) * np.arange(len(_DEPTHS)), 1), 1)

    @cached_property
    def _growths(self) -> tuple[Array, Array]:
        z, size = np.unique(self._quantiles), self.setting.claim_size
        ratios = size(self._y + self._moves(z)) / (self.setting.scale + size(self._y))
        return z, np.log(np.maximum(ratios.max(0), 1))

    def _growth(self, z: Array) -> Array:
        """About by how much the claim, where such a mark leads, exceeds that at the start and its scale."""
        return np.exp(np.interp(z, *self._growths))

    def _first_edges(self) -> Array:
        """Quantiles out to the law's ends, or to just where a tail is negligible; and places in between."""
        law, parts = self.law, []
        spread = float(np.ptp(law.below(np.array([0.25, 0.75]))))
        for z, quantile, end in zip(self._quantiles, (law.below, law.above), law.ends, strict=True):
            if math.isfinite(end):
                z = np.append(z[np.abs(z - end) >= _NEAR_END * abs(z[0] - end)], end)
            else:
                excess = np.log(self._growth(z) / self.negligible) - _DEPTHS
                k = min(int(np.flatnonzero(excess > 0)[-1]), len(z) - 2)
                last = quantile(np.exp([-np.interp(0, -excess[k : k + 2], _DEPTHS[k : k + 2])]) / 2)
                z = np.append(z[: k + 1], last if np.isfinite(last).all() else z[k + 1])
            offsets = spread * _OFFSETS
            parts += [z, z[0] + np.sign(z[-1] - z[0]) * offsets[offsets < abs(z[-1] - z[0])]]
        return np.unique(np.concatenate(parts))

    @cached_property
    def kinks(self) -> Array:
        """The values of a continuous mark at which the move from the first point is not smooth."""
        edges = self._first_edges()
        z = np.unique(np.linspace(edges[:-1], edges[1:], _FINE_PARTS + 1))

        def mixed(z: Array) -> Array:
            return np.sqrt(np.arange(2, 2 + len(self._y))) @ self._moves(z, slice(1))[:, 0]

        return rough_places(mixed, z, self.law.median).clip(edges[0], edges[-1])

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
        """The size of one move along each axis, with axes (state, sample, 1).

        It is the mean size, or the state's scale if that is less. But a move that is tiny from one state
        counts by the others' sizes, and a huge one, from far out, by a share of its own.
        """
        sizes = np.abs(self._moves(self.fine[0])) @ self.fine[1]
        usual = np.minimum(np.median(sizes, axis=1), self.setting.reach.scale)[:, None]
        return np.maximum(usual, sizes / _SPREAD)[..., None] + 1e-300

    @cached_property
    def _lengths(self) -> Array:
        """The way that the landing place covers as the mark rises through the fine rule, in typical moves.

        A piece's error goes like its chance times a high power of its length, so the way counts by a root of
        the chance to get there.
        """
        z, w = self.fine
        with np.errstate(over="ignore"):
            places = (self._moves(z) / self._typical).clip(-1e200, 1e200)
        weights = w * self._growth(z)
        tails = np.minimum(weights.cumsum()[:-1], weights[::-1].cumsum()[-2::-1])
        steps = np.abs(np.diff(_NEAR * np.arcsinh(places / _NEAR))).max((0, 1))
        return np.append(0, np.cumsum(steps * np.minimum(2 * tails, 1) ** (1 / (2 * _PIECE_NODES))))

    @property
    def effect(self) -> float:
        """The whole of that way."""
        return float(self._lengths[-1])

    def coarse(self, refinement: float = 1.0, most: float = math.inf) -> tuple[Array, Array]:
        """Up to about `most` values, with chances: Gauss rules for the law on pieces of equal `_lengths`.

        Each order has half as many nodes again, and one more at least, so that the change between two
        orders measures the error. A mark of tiny effect only gets those whose power of it is not negligible.
        """
        z, w = self.fine
        count = math.ceil(refinement * _DENSITY * _GROWTH**self.order * self.effect) + self.order
        count = int(min(count, most))
        if 0 < self.effect < 0.1:
            count = min(count, math.ceil(math.log(self.negligible, self.effect) / 2))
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
        return (
            (z, w)
            if self.law.atoms and (miss > _SAME_MEAN * self._typical[..., 0]).any()
            else (values, chances)
        )

    @property
    def choices(self) -> tuple[Array, Array] | None:
        """A few values and chances that do just what the law does, as for u in where(u < 0.3, z, -w)."""
        z, w = self.fine
        if self.law.atoms:
            return (z, w) if len(z) <= _FEW else None
        firsts = np.append(0, np.flatnonzero(np.diff(self._moves(z)).any((0, 1))) + 1)
        if not 1 < len(firsts) <= min(_FEW, len(self.kinks) + 1):
            return None
        return z[(firsts + np.append(firsts[1:], len(z))) // 2], np.add.reduceat(w, firsts) / w.sum()
