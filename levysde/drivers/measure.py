"""Integrals of a Lévy density over jump sizes of one sign."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from levysde.errors import CaseError
from levysde.support.arrays import Array, Indices, Mask, made_finite
from levysde.support.quadrature import interval_rule

_OCTAVES = 2.0 ** np.arange(-100, 270)  # up to where the heaviest stable tail has 1e-16 of its jumps left
_NODES = 10  # Gauss points on an octave: they integrate a power of z to about 1e-15
_NEGLIGIBLE = 1e-18  # of the measure's largest octave, which is below rounding
_SEAM = 1e-12  # of the mass around an edge: what that rule may miss within a panel too
_DWARFING = 100  # a difference of terms that are so many times as large has lost two digits
_POWERS = range(11)  # whose sums over the panels are kept: up to the highest degree of an element
_SNAP = 1e-8  # a measured index this near a whole number is that number
_SMALLEST = 2.0**-44  # of the typical jump; below it the density is taken to be a power law


@dataclass(frozen=True, eq=False)
class JumpSide:
    """The Lévy measure of the jumps of one sign, as a measure on their sizes z > 0.

    The density is smooth between neighbouring `edges`, behaves like z^(-1-index) below the first
    and is negligible above the last.
    """

    density: Callable[[Array], Array]
    sign: int
    edges: Array
    index: float
    typical: float

    @classmethod
    def resolve(
        cls, signed_density: Callable[[Array], Array], sign: int, landmarks: Sequence[float], tilt: float
    ) -> "JumpSide | None":
        """Find the panels for the jumps of that sign, or None if there are no such jumps.

        The octaves that matter to the second to sixth moments are halved until Gauss rules of 6 and of 12
        points agree to 1e-7, at which the rule of `_NODES` points is good to about 1e-12.
        """

        def density(z: Array) -> Array:
            with np.errstate(all="ignore"):
                return signed_density(sign * z)

        def importance(z: Array, values: Array) -> Array:
            with np.errstate(all="ignore"):
                tilted = np.exp(np.log(values) + tilt * z) if tilt else values
                return tilted * np.minimum(z / typical, 1) ** 2

        def masses(edges: Array, nodes: int) -> Array:
            z, w = interval_rule(edges[:-1], edges[1:], nodes)
            return np.vecdot(importance(z, made_finite(density(z))), w)

        edges: Array = np.union1d(_OCTAVES, [sign * z for z in landmarks if sign * z > _OCTAVES[0]])
        values = made_finite(density(edges))
        if (values < 0).any():
            raise CaseError(
                f"a Lévy density cannot be negative, as it is at z = {sign * edges[values < 0][0]:g}."
            )
        if not (values > 1e-250).any():
            return None
        peak = int(np.argmax(values * edges**3))
        heavy = values[-1] > 0  # a power tail has no scale of its own
        typical = 1.0 if heavy else float(edges[peak])

        weight = importance(edges, values) * edges * (1 if heavy else np.clip(edges / typical, 1, 1e9) ** 4)
        last = np.flatnonzero(weight > _NEGLIGIBLE * min(weight.max(), 1.0))[-1] + 1
        edges = edges[min(np.searchsorted(edges, typical * _SMALLEST), last - 1) : last + 1]
        for _ in range(12):
            coarse, fine = masses(edges, 6), masses(edges, 12)
            rough = np.abs(coarse - fine) > 1e-7 * fine + 1e-15 * fine.sum()
            if not rough.any():
                break
            edges = np.union1d(edges, (edges[1:] + edges[:-1])[rough] / 2)
        near = density(edges[0] * np.array([1.0, 2.0]))
        index = round(math.log2(near[0] / near[1]) - 1, 10) if near.all() else -1.0
        return cls(
            density, sign, edges, float(round(index)) if abs(index - round(index)) < _SNAP else index, typical
        )

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Jump sizes and their intensities, a row per panel."""
        return self._rule_between(self.edges[:-1], self.edges[1:])

    def moment(self, k: int, low: ArrayLike, high: ArrayLike) -> Array:
        """∫ z^k ν(dz) from `low` to `high`. A lower end of 0 needs k > index.

        It is the difference of the integrals above the two ends, or of those below if a heavy tail dwarfs it.
        """
        start, end = np.broadcast_arrays(np.asarray(low, dtype=float), np.asarray(high, dtype=float))
        if not start.any():
            return self.moments_below(range(k, k + 1), end)[0]
        from_start, from_end = self._above(k, np.array([start, end]))
        found = np.asarray(from_start - from_end)
        if k > self.index and (cancelled := (from_end > _DWARFING * found) & (end > start)).any():
            to_start, to_end = self.moments_below(range(k, k + 1), np.array([start, end]))[0]
            return np.where(cancelled & (to_end < from_start), to_end - to_start, found)
        return found

    def moments_below(self, powers: range, z: Array) -> Array:
        """∫ z^k ν(dz) from 0 to each z, for consecutive powers k > index, along a new first axis."""
        size, power = self._power_law(np.arange(powers.start, powers.stop).reshape(-1, *[1] * z.ndim))
        head = size / power * np.minimum(z / self.edges[0], 1) ** power
        if (z <= self.edges[0]).all():
            return head
        inside, panel = self._locate(z)
        sizes, rates = self._rule_between(self.edges[panel], inside)
        return head + self._sums(powers)[0][:, panel] + _moments(sizes, rates, powers)

    def _sums(self, powers: range) -> Array:
        """∫ z^k ν(dz) over the panels on either side of each edge, with axes (below or above, k, edge)."""
        return (
            self._usual_sums[:, powers.start : powers.stop]
            if powers.stop <= len(_POWERS)
            else self._summed(powers)
        )

    @cached_property
    def _usual_sums(self) -> Array:
        return self._summed(_POWERS)

    def _summed(self, powers: range) -> Array:
        found = np.zeros((2, len(powers), len(self.edges)))
        with np.errstate(over="ignore", invalid="ignore"):  # high moments of a power tail: none is read
            parts = _moments(*self.rule, powers)
            found[0, :, 1:], found[1, :, -2::-1] = parts.cumsum(1), parts[:, ::-1].cumsum(1)
        return found

    @cached_property
    def _first_density(self) -> float:
        return float(self.density(self.edges[:1])[0])

    def _rule_between(self, low: Array, high: Array) -> tuple[Array, Array]:
        z, w = interval_rule(low, high, _NODES)
        return z, w * self.density(z)

    def _locate(self, z: Array) -> tuple[Array, Indices]:
        inside = np.minimum(np.maximum(z, self.edges[0]), self.edges[-1])
        return inside, self.edges[1:-1].searchsorted(inside)

    def _power_law(self, k: Indices) -> tuple[Array, Array]:
        """(c, p) with z^k ν(dz) = c x^(p-1) dx below the first edge, for x = z / that edge."""
        return self._first_density * self.edges[0] ** (k + 1), (k - self.index).astype(float)

    def _above(self, k: int, z: Array) -> Array:
        inside, panel = self._locate(z)
        size, power = self._power_law(np.array(k))
        log_x = np.log((z / self.edges[0]).clip(1e-100, 1))
        head = -size * (np.expm1(power * log_x) / power if power else log_x)
        sizes, rates = self._rule_between(inside, self.edges[panel + 1])
        return head + self._sums(range(k, k + 1))[1, 0, panel + 1] + (rates * sizes**k).sum(-1)

    @cached_property
    def intensity(self) -> float:
        """The number of jumps per unit time."""
        return float(self.moment(0, 0, math.inf)) if self.index < -1e-9 else math.inf

    def quantile(self, intensity: float) -> float:
        """A size that jumps exceed at no more than that intensity."""
        return float(self.edges[np.argmax(self._sums(range(1))[1, 0] <= intensity)])

    @cached_property
    def seamless(self) -> Mask:
        """For each edge, whether the density is as smooth across it as within a panel.

        It is if Gauss's rule finds the same mass between the middles of the two panels, whether or not it
        is cut at the edge.
        """
        edges, middles = self.edges[1:-1], (self.edges[1:] + self.edges[:-1]) / 2
        low, high = np.array([[middles[:-1], edges, middles[:-1]], [edges, middles[1:], middles[1:]]])
        below, above, across = self._rule_between(low, high)[1].sum(-1)
        return np.concatenate([[False], np.abs(below + above - across) <= _SEAM * across, [False]])


def _moments(sizes: Array, rates: Array, powers: range) -> Array:
    """Σ rate·size^k over the last axis, for consecutive powers k along a new first one."""
    terms = np.empty((len(powers), *sizes.shape))
    terms[:1] = rates * sizes**powers.start
    for k in range(1, len(powers)):
        np.multiply(terms[k - 1], sizes, out=terms[k])
    return terms @ np.ones(sizes.shape[-1])
