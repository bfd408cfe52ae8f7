"""General meromorphic processes, given by their poles and weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from levysde.drivers.driver import parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.hyperexponential import ExponentialSum
from levysde.errors import CaseError, quote
from levysde.formula.expression import Expression
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule


def _sequence(key: str, value: object) -> Expression:
    return Expression(str(value), key=key, variables={"k": 0})


def _formula(key: str, value: object) -> str:
    return _sequence(key, value).text


@dataclass(frozen=True, kw_only=True)
class Meromorphic(ExponentialSum):
    """Density Σ weight_k·pole_k·exp(-pole_k·z) over k = 1, 2, ... for z > 0, and `_down` mirrored.

    The upward jumps add Σ weight_k·s²/(pole_k (pole_k - s)) to κ(s). Poles and weights are formulas
    in `k`, smooth for k > 256. The poles are positive and rising, the weights not negative, and
    Σ weight_k/pole_k² is finite. Leave out a side's two keys to have no jumps that way.
    """

    family = "meromorphic"

    poles_up: str | None = parameter(_formula, None)
    weights_up: str | None = parameter(_formula, None)
    poles_down: str | None = parameter(_formula, None)
    weights_down: str | None = parameter(_formula, None)

    def _series(self, side: str) -> Exponentials:
        texts = {key: getattr(self, key) for key in (f"poles_{side}", f"weights_{side}")}
        missing = [key for key, text in texts.items() if text is None]
        if len(missing) == 2:
            return Exponentials.finite()
        if missing:
            raise CaseError(
                f"{missing[0]} is missing: give a side both its poles and its weights, or neither."
            )
        poles, weights = (_sequence(key, text) for key, text in texts.items())
        first = poles(np.arange(1.0, 41))
        if not (
            np.isfinite(first[:2]).all()
            and first[0] > 0
            and (first[1:] > first[:-1])[np.isfinite(first[1:])].all()
        ):
            raise CaseError(
                f"{poles.key} must be positive and rise with k = 1, 2, ..., unlike {quote(poles.text)}."
            )
        series = Exponentials.series(poles, weights)
        if not (np.isfinite(series.intensities) & (series.intensities >= 0)).all():
            raise CaseError(
                f"{weights.key} must be finite and not negative for all k ≥ 1, unlike {quote(weights.text)}."
            )
        if series.remainder == math.inf:
            raise CaseError(
                f"{weights.key} must keep the sum of weight/pole² finite, unlike {quote(weights.text)}: "
                "the small jumps would have infinite variance."
            )
        if not _smooth(poles, weights, series):
            raise CaseError(
                f"{weights.key} and {poles.key} must be smooth in k beyond k = 256, where their sum is taken "
                f"as an integral, unlike {quote(weights.text)} and {quote(poles.text)}. For finitely many "
                "terms use the hyperexponential family."
            )
        return series

    @cached_property
    def _both(self) -> tuple[Exponentials, Exponentials]:
        return self._series("up"), self._series("down")

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        return self._both

    @cached_property
    def _densities(self) -> list[Callable[[Array], Array]]:
        return [_tabulated(series) for series in self._both]

    def density(self, z: Array) -> Array:
        values, up = np.empty_like(z), z > 0
        values[up], values[~up] = self._densities[0](z[up]), self._densities[1](-z[~up])
        return values


def _smooth(poles: Expression, weights: Expression, series: Exponentials) -> bool:
    """Whether, octave by octave, the terms of the variance add up to their integral."""

    def terms(k: Array) -> Array:
        return np.nan_to_num(weights(k) / poles(k) ** 2)

    total = (series.intensities / series.rates**2).sum()
    for first in 2.0 ** np.arange(8, 15):
        k, share = interval_rule(first + 0.5, 2 * first + 0.5, 10)
        exact = terms(np.arange(first, 2 * first) + 1).sum()
        if abs(exact - terms(k) @ share) > 1e-3 * exact + 1e-10 * total:
            return False
    return True


def _tabulated(series: Exponentials) -> Callable[[Array], Array]:
    """The series' density through a spline in log z, as summing it afresh at every point is slow."""
    from scipy.interpolate import make_interp_spline

    if not len(series.rates):
        return np.zeros_like
    decay = series.decay
    smallest = max(50 / series.rates.max(), 1e-14 / decay) if series.remainder else 1e-14 / decay
    log_z = np.linspace(math.log(min(smallest, 1e-3 / decay)), math.log(700 / decay), 2000)
    scaled = np.exp(-np.outer(np.exp(log_z), series.rates - decay)) @ (series.intensities * series.rates)
    spline = make_interp_spline(log_z, np.log(scaled), k=7)
    slope = float(spline(log_z[0] + 1) - spline(log_z[0]))

    def density(z: Array) -> Array:
        x = np.log(z)
        return np.exp(
            spline(np.clip(x, log_z[0], log_z[-1])) + slope * np.minimum(x - log_z[0], 0) - decay * z
        )

    return density
