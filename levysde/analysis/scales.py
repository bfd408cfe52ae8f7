"""The sizes of the payoff and the states that ordinary paths meet, to which defaults are relative."""

from functools import lru_cache

import numpy as np

from levysde.analysis.reach import reach
from levysde.analysis.sketch import is_coupled, sketch
from levysde.model.problem import Query
from levysde.support.arrays import Array

_RUNAWAY = 20  # local scales: a wider box of ordinary paths has been stretched by its coefficients
_STRETCHED = 4  # times a sketch's range; the box of a constant coefficient is about 1.5 times it


@lru_cache(maxsize=16)
def payoff_range(query: Query, probability: float) -> float:
    """The largest difference between values of the payoff that paths reach with that probability."""
    values = query.claim.value(np.hstack([query.starts, reach(query).samples(probability)]), finite=False)
    values = values[np.isfinite(values)]
    return float(np.ptp(np.append(values, 0) if query.claim.has_barrier else values))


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
        values = query.claim.value(sketch(query), finite=False)
        spans = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])  # of each path
        return min(scale, float(np.quantile(spans[1], 0.85) - np.quantile(spans[0], 0.15)) or scale)
    return scale


def value_tolerance(largest: float) -> float:
    """2% of the largest |value|, to one digit: a table that meets it has the values' leading digits."""
    return float(f"{0.02 * largest:.0e}")
