"""The sizes of the payoff and the states that ordinary paths meet, to which defaults are relative."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from levysde.analysis.reach import reach
from levysde.analysis.sketch import is_coupled, sketch
from levysde.formula.expression import Function
from levysde.model.claim import Claim
from levysde.model.problem import Problem, Query
from levysde.support.arrays import Array

_RUNAWAY = 20  # local scales: a wider box of ordinary paths has been stretched by its coefficients
_MOST_COMPOUNDING = 100  # an exponent: a range beyond exp(100) says nothing, and must not overflow
_STRETCHED = 4  # times a sketch's range; the box of a constant coefficient is about 1.5 times it


def _finite(function: Function | None, query: Query, y: Array) -> Array:
    """A function's finite values at those states and the extreme times. One that is None is 0."""
    values = function(*y, t=query.calendar.extremes[:, None]) if function else np.zeros(1)
    return values[np.isfinite(values)]


def _rebates(query: Query, probability: float) -> Array:
    """The rebate on the barriers, and as far beyond as a free path gets by its jumps with that chance."""
    claim, dynamics = query.claim, query.dynamics
    y = np.hstack([query.starts, reach(query).samples(probability)])
    if (
        claim.rebate
        and claim.rebate.constant is None
        and (dynamics.events or any(d.sides for d in dynamics.drivers))
    ):
        free = Claim(claim.payoff, ((-math.inf, math.inf),) * query.states)
        y = reach(replace(query, problem=Problem(dynamics, free))).samples(probability)
    landed = [y[:, ~claim.inside(y)]]
    for (axis, _), barrier in np.ndenumerate(claim.region):
        if math.isfinite(barrier):
            landed.append(
                np.where(np.arange(len(y))[:, None] == axis, barrier, claim.clip(y[:, :: len(y.T) // 16]))
            )
    return _finite(claim.rebate, query, np.hstack(landed))


def _discount_factors(query: Query, probability: float) -> Array:
    """About the least and the largest that paths meet with that probability, and 1.

    Their logarithm is taken to be normal, as in a sketch, but no larger than the worst state would give.
    """
    if (discount := query.claim.discount) is None:
        return np.ones(1)
    paths = query.claim.clip(sketch(query))
    rates = np.nan_to_num(discount(*paths, t=np.linspace(0, query.horizon, paths.shape[1])[:, None]))
    means, worst = (
        rates.clip(-1e100, 1e100).mean(0),
        _finite(discount, query, reach(query).samples(probability)),
    )
    ends = np.median(means) + means.std() * math.sqrt(-2 * math.log(probability)) * np.array([-1, 1])
    ends = ends.clip(worst.min(initial=ends[1]), worst.max(initial=ends[0]))
    return np.exp(np.append(-query.horizon * ends, 0).clip(None, _MOST_COMPOUNDING))


@lru_cache(maxsize=16)
def payoff_range(query: Query, probability: float) -> float:
    """The largest difference between the payments that paths get with that probability."""
    claim, y = query.claim, np.hstack([query.starts, reach(query).samples(probability)])
    y = y[:, claim.inside(y)]
    values = np.append(
        _finite(claim.payoff, query, y), _rebates(query, probability) if claim.has_barrier else []
    )
    factors = _discount_factors(query, probability)
    earned = query.horizon * factors.max() * np.abs(_finite(claim.running, query, y)).max(initial=0)
    return float(np.ptp(np.outer(factors, values)) + earned)


@lru_cache(maxsize=16)
def usual_states(query: Query) -> Array:
    """Some states that ordinary paths visit, with axes (state, sample).

    They fill the box of ordinary paths, unless growing coefficients have stretched that far past a sketch.
    """
    box, paths = reach(query), sketch(query)
    visited = paths[:, :: paths.shape[1] // 8, ::2].reshape(query.states, -1)
    ranges = np.ptp(np.quantile(visited, [0.02, 0.98], axis=1), axis=0)
    stretched = np.ptp(box.box(0.3), axis=1) > _STRETCHED * ranges
    return visited if stretched.any() else box.samples(0.3, 200)


@lru_cache(maxsize=16)
def payoff_scale(query: Query) -> float:
    """The size of the payoff's ordinary variation, which default tolerances are relative to.

    It is the payoff's range over the box that paths leave with the probability 0.3, or over a rarer one if
    it is flat there. Where a box can be far larger than the paths' own range, the middle 70% of a sketch
    bounds it.
    """
    ranges = (payoff_range(query, probability) for probability in (0.3, 1e-3, 1e-8))
    scale = next(filter(None, ranges), float(np.abs(query.claim.payoff(*query.starts)).max()) or 1.0)
    excess = np.ptp(reach(query).box(0.3), axis=1) - np.ptp(query.starts, axis=1)
    if (excess > _RUNAWAY * reach(query).scale).any() or is_coupled(query):
        claim, paths = query.snapshots[0].claim, sketch(query)
        values = claim.value(paths, finite=False)
        if claim.running:
            values = values + query.horizon * claim.running(*claim.clip(paths))
        spans = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])  # of each path
        return min(scale, float(np.quantile(spans[1], 0.85) - np.quantile(spans[0], 0.15)) or scale)
    return scale


def value_tolerance(largest: float) -> float:
    """2% of the largest |value|, to one digit: a table that meets it has the values' leading digits."""
    return float(f"{0.02 * largest:.0e}")
