"""The generator A, applied to piecewise polynomials point by point.

    A g = drift·∇g + Σ_j [ b_j a_j·∇g + ½ v_j a_jᵀ∇²g a_j + ∫ (g(y + a_j z) - g - z a_j·∇g) ν_j(dz) ]

This is the strong form, with each driver's `Law`. It shares no code with Rothe's weak form.
A new term adds a case to `Generator._add`, and its kind to `TREATED`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from levysde.model.dynamics import Dynamics
from levysde.model.guide import NODES
from levysde.model.terms import Drift, Noise, Term
from levysde.support import ranks
from levysde.support.arrays import Array, Mask
from levysde.support.quadrature import unit_rule
from montecarlo.guide.laws import JumpRule, law_of
from montecarlo.guide.pieces import Pieces, call, record

_CHUNK = 512  # points at a time: their values stay in the cache, and one state's make a few tasks


@dataclass
class _Parts:
    """A g = landed - rate·g + velocity·∇g + ½ covariance:∇²g, each with the points along its last axis."""

    landed: Array
    rate: Array
    velocity: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Generator:
    """Functions are 0 beyond the ends that `kill`, with axes (state, end). Jumps that together come at under
    the `negligible` rate are left out, and each Gauss rule is applied in that many `parts`."""

    TREATED = (Noise, Drift)

    dynamics: Dynamics
    kill: Mask
    negligible: float
    threads: int
    parts: int = 1

    def __call__(self, g: Pieces, y: Array) -> Array:
        """A g at the states y, with axes (..., function). It is NaN where a coefficient is undefined."""
        points = y.reshape(len(y), -1)
        for driver in self.dynamics.drivers:
            law_of(driver, self.dynamics.horizon)  # once, before the threads ask for it
        columns = np.array([term.at(points, finite=False) for term in self.dynamics.terms])
        chunks = [slice(start, start + _CHUNK) for start in range(0, points.shape[1], _CHUNK)]
        found = ranks.dealt(None, partial(self._chunk, g, points, columns), chunks, self.threads)
        return np.concatenate(found).reshape(*y.shape[1:], -1)

    def _chunk(self, g: Pieces, points: Array, columns: Array, chunk: slice) -> Array:
        y, defined = points[:, chunk], np.isfinite(columns[..., chunk]).all((0, 1))
        parts = _Parts(np.zeros((g.functions, len(defined))), 0 * y[0], 0 * y, 0 * y * y[:, None])
        with np.errstate(all="ignore"):
            for term, column in zip(self.dynamics.terms, columns[..., chunk], strict=True):
                self._add(term, np.where(defined, column, 0), g, y, parts)
            values = parts.landed - parts.rate * g(y).T if parts.rate.any() else parts.landed
            for i in range(len(y)):
                values += parts.velocity[i] * g(y, i).T
                for j in range(i + 1):
                    if parts.covariance[i, j].any():
                        values += parts.covariance[i, j] / (1 + (i == j)) * g(y, i, j).T
        return np.where(defined, values, np.nan).T

    def _add(self, term: Term, column: Array, g: Pieces, y: Array, parts: _Parts) -> None:
        if not isinstance(term, Noise):
            parts.velocity += column
            return
        law = law_of(term.driver, self.dynamics.horizon)
        parts.velocity += law.drift * column
        parts.covariance += law.variance * column * column[:, None]
        for rule in law.rules:
            self._add_jumps(rule, rule.sign * column, g, y, parts)

    def _add_jumps(self, rule: JumpRule, a: Array, g: Pieces, y: Array, parts: _Parts) -> None:
        gauss, kill, panels = (
            np.array(unit_rule(NODES)),
            self.kill.astype(np.int64),
            rule.panels_until(self.negligible),
        )
        moves, first = a.any(0), np.empty(y.shape[1], dtype=np.int64)
        landed, sums = np.empty((y.shape[1], g.functions)), np.empty((g.functions, NODES))
        header = record(panels, self.parts, rule.fences, rule.density, rule.small, gauss, kill)
        call("landings", g.record, header, len(first), y.T.copy(), a.T.copy(), sums, landed, first)
        parts.landed += moves * landed.T
        parts.rate += moves * (rule.rates[first] - rule.rates[panels])
        parts.velocity += rule.drifts[first] * a
