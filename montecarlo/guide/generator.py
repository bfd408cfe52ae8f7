"""The right-hand side A g - c g + running of a problem, for piecewise polynomials g, point by point.

    A g = drift·∇g + Σ_j [ b_j a_j·∇g + ½ v_j a_jᵀ∇²g a_j + ∫ (g(y + a_j z) - g - z a_j·∇g) ν_j(dz) ]
          + Σ_events rate·E[g(y + move) - g]

Beyond a barrier g is the rebate. This is the strong form, with each driver's `Law` and each event's
`MarkRule`. It shares no code with Rothe's weak form. A new term adds a case here, and its kind to `TREATED`.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from levysde import CaseError, Expression
from levysde.formula.expression import Function
from levysde.formula.kinks import zeros_along
from levysde.formula.scope import TIME
from levysde.model.event import Event
from levysde.model.guide import NODES
from levysde.model.problem import Problem
from levysde.model.terms import Drift, Noise, Term
from levysde.support import ranks
from levysde.support.arrays import Array, Indices, Mask
from levysde.support.quadrature import interval_rule
from montecarlo.guide.laws import JumpRule, law_of
from montecarlo.guide.marks import MarkRule
from montecarlo.guide.pieces import Pieces
from montecarlo.guide.sections import Sections

_CHUNK = 512  # points at a time: their values stay in the cache, and one state's make a few tasks
_LANDINGS, _MOST_LANDINGS = 1 << 16, 4e8  # of an event: at a time, for the same reason; and in half a minute
_OUTWARD = np.geomspace(1e-9, 1e9, 600)  # in widths of the box: where the rebate's kinks are sought


@dataclass
class _Parts:
    """A g = landed - rate·g + velocity·∇g + ½ covariance:∇²g.

    `landed` has the axes (point, function), and the others have the points along their last axis.
    """

    landed: Array
    rate: Array
    velocity: Array
    covariance: Array

    def total(self, g: Pieces, y: Array, points: slice) -> Array:
        """A g at some of the points y."""
        factors: dict[tuple[int, ...], Array] = {(): -self.rate[points]}
        factors |= {(i,): self.velocity[i, points] for i in range(len(y))}
        for i, j in combinations_with_replacement(range(len(y)), 2):
            factors[i, j] = self.covariance[i, j, points] / (1 + (i == j))
        values = self.landed[points]
        with np.errstate(all="ignore"):
            for axes, factor in factors.items():
                if factor.any():
                    values = values + factor[:, None] * g(y[:, points], *axes)
        return values


def _groups(keys: list[Any]) -> dict[Any, Indices]:
    """The places at which each key stands."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return {key: np.array(own) for key, own in places.items()}


@dataclass(frozen=True, eq=False)
class Generator:
    """The ends that `kill`, with axes (state, end), are barriers. Jumps that together come at under the
    `negligible` rate are left out, and each Gauss rule is applied in that many `parts`."""

    TREATED = (Noise, Event, Drift)

    problem: Problem
    kill: Mask
    negligible: float
    threads: int
    parts: int = 1

    def __call__(self, g: Pieces, y: Array, times: Array | None = None) -> Array:
        """At the states y, with axes (..., function), for each function at its own calendar time.

        It is NaN where a coefficient is undefined. Functions share the work on a term that is the same.
        """
        points, claim, dynamics = y.reshape(len(y), -1), self.problem.claim, self.problem.dynamics
        t = times if times is not None and self.problem.timed else np.zeros(1)
        values, schedules = np.zeros((points.shape[1], g.functions)), defaultdict(list)
        rebates = [claim.rebate and claim.rebate.given(t=time) for time in t]
        for term in dynamics.terms:
            shape = replace(term, rate=Expression("1")) if isinstance(term, Event) else term
            lands = isinstance(term, Event) or (isinstance(term, Noise) and bool(term.driver.sides))
            timed = any(TIME in f.inputs for f in (*shape.functions, *getattr(shape, "move", ())))
            frozen = [shape.frozen(time) for time in t] if timed else [shape] * len(t)
            for (own, rebate), places in _groups(
                [*zip(frozen, rebates if lands else [None] * len(t), strict=True)]
            ).items():
                functions = np.arange(g.functions) if len(t) == 1 else places
                if isinstance(term, Event):
                    rates = term.rate(*points[..., None], t=t[places]).clip(0)
                    change = self._mean_change(own, rebate, g.chosen(functions), points, rates.max(1))
                    values[:, functions] += rates * change
                else:
                    schedules[tuple(functions)].append((own, rebate))
        for chosen, pairs in schedules.items():
            values[:, chosen] += self._driven(g.chosen(np.array(chosen)), pairs, points)
        if claim.discount:
            values -= claim.discount(*points[..., None], t=t) * g(points)
        if claim.running:
            values += claim.running(*points[..., None], t=t)
        return values.reshape(*y.shape[1:], -1)

    def _driven(self, g: Pieces, terms: list[tuple[Term, Function | None]], y: Array) -> Array:
        """The part of the drift and the drivers, each with its rebate, with axes (point, function)."""
        columns = np.array([term.at(y, finite=False) for term, _ in terms])
        defined = np.isfinite(columns).all((0, 1))
        parts = _Parts(np.zeros((len(defined), g.functions)), 0 * y[0], 0 * y, 0 * y * y[:, None])
        with np.errstate(all="ignore"):
            for (term, rebate), column in zip(terms, np.where(defined, columns, 0), strict=True):
                if isinstance(term, Noise):
                    self._add_noise(term, column, rebate, g, y, parts)
                else:
                    parts.velocity += column
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(defined), _CHUNK)]
        values = np.concatenate(ranks.dealt(None, partial(parts.total, g, y), chunks, self.threads))
        values[~defined] = np.nan
        return values

    def _add_noise(
        self, noise: Noise, column: Array, rebate: Function | None, g: Pieces, y: Array, parts: _Parts
    ) -> None:
        law = law_of(noise.driver, self.problem.dynamics.horizon)
        parts.velocity += law.drift * column
        parts.covariance += law.variance * column * column[:, None]
        if not law.rules:
            return
        sections = Sections(g, noise)

        def add_jumps(points: Indices) -> None:
            for rule in law.rules:
                own, a, panels = (
                    y[:, points],
                    rule.sign * column[:, points],
                    rule.panels_until(self.negligible),
                )
                landed, first = sections.along_rays(rule, panels, self.parts, self.kill, own, a)
                with np.errstate(all="ignore"):
                    if rebate:
                        landed += self._rebates(rule, a, rule.fences[first], rebate, g, own)[:, None]
                    parts.landed[points] += landed
                    parts.rate[points] += rule.rates[first] - rule.rates[panels]
                    parts.velocity[:, points] += rule.drifts[first] * a

        sections.each(add_jumps, y, np.flatnonzero(column.any(0)), _CHUNK, self.threads)

    def _barriers(self, g: Pieces) -> Array:
        return np.where(self.kill, [edges[[0, -1]] for edges in g.edges], [-np.inf, np.inf])

    def _kinks(self, rebate: Function | None, g: Pieces) -> list[Array]:
        """Along each axis, where the rebate has a kink on or beyond the guide's box."""
        found = []
        for axis, edges in enumerate(g.edges):
            x = np.concatenate(
                [edges[0] - np.ptp(edges) * _OUTWARD[::-1], edges, edges[-1] + np.ptp(edges) * _OUTWARD]
            )
            middle = np.array([np.median(own) for own in g.edges])
            found.append(zeros_along(rebate.switches(), middle, axis, x) if rebate else np.empty(0))
        return found

    def _rebates(
        self, rule: JumpRule, a: Array, least: Array, rebate: Function, g: Pieces, y: Array
    ) -> Array:
        """∫ rebate(y + az) ν(dz) over the jumps from the `least` size on that land beyond a barrier."""
        ahead = np.where(a > 0, *self._barriers(g).T[::-1, :, None])
        start = np.maximum(np.where(a != 0, (ahead - y) / a, np.inf).min(0), least)[:, None]
        kinks = [
            np.nan_to_num((own - x[:, None]) / b[:, None])
            for own, x, b in zip(self._kinks(rebate, g), y, a, strict=True)
        ]
        fences = np.interp(
            np.arange(len(rule.fences) * self.parts) / self.parts, range(len(rule.fences)), rule.fences
        )
        cuts = np.sort(np.hstack([fences + np.zeros_like(start), *kinks]).clip(start, fences[-1]))
        point, piece = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        z, weights = interval_rule(cuts[point, piece], cuts[point, piece + 1], NODES)
        paid = rebate(*(y[:, point, None] + a[:, point, None] * z)) * weights * rule.density_at(z)
        rare = rule.rates[np.searchsorted(rule.fences, z[:, 0]) - 1] < self.negligible
        return np.bincount(
            point, np.where(rare[:, None] & ~np.isfinite(paid), 0, paid).sum(1), y.shape[1]
        ).astype(float)

    def _mean_change(self, event: Event, rebate: Function | None, g: Pieces, y: Array, rates: Array) -> Array:
        """E g(y + move) - g(y), with axes (point, function), wherever the rate is not 0."""
        acting, values = np.flatnonzero(rates > 0), np.zeros((y.shape[1], g.functions))
        grows = rebate is not None and rebate.constant is None  # then even the rarest marks may count
        rare = (
            0.0 if grows else min(self.negligible / np.max(rates[np.isfinite(rates)], initial=1e-300), 1e-6)
        )
        seen = np.array([np.quantile(edges, [0.3, 0.5, 0.7]) for edges in g.edges])
        rule, (low, high) = MarkRule(event, seen, rare, self.parts), self._barriers(g).T[..., None]
        levels = [*map(np.union1d, g.edges, self._kinks(rebate, g))]
        if (size := rule.size(levels)) * len(acting) > _MOST_LANDINGS:
            raise CaseError("the mean over a jump's marks would take too long")

        sections = Sections(g, event)

        def change(points: Indices) -> None:
            with np.errstate(all="ignore"):
                owners, places, chances = rule.landings(y[:, points], levels)
                stopped = ((places <= low) & self.kill[:, :1] | (places >= high) & self.kill[:, 1:]).any(0)
                sums = sections.weighed(len(points), owners, places, chances * ~stopped)
                if rebate:
                    paid = chances[stopped] * rebate(*places[:, stopped])
                    sums += np.bincount(
                        owners[stopped], np.where(chances[stopped] > 0, paid, 0), len(points)
                    )[:, None]
                values[points] = sums - np.bincount(owners, chances, len(points))[:, None] * here[points]

        here = g(y)
        sections.each(change, y, acting, max(_LANDINGS // size, 1), self.threads)
        return values
