"""Whether f(Y_{t_i}) has a mean and a variance.

The payoff's growth is read off along rays. Far out it looks like V = |y|^p or V = exp(c·y), and
A_Y V / V is then known from the drivers. Since t_i is a gamma time of rate q, E V(Y_{t_i}) is
finite when that ratio stays below q, and infinite when it stays above q or a jump integral diverges.
A system's paths need not follow a ray, so there a large ratio is a doubt and not a proof.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from levysde.analysis.growth import Tail, inherited_growth, payoff_growth, payoff_poles
from levysde.analysis.reach import reach
from levysde.errors import CaseError, quote
from levysde.formula.expression import describe_state, state_names
from levysde.formula.kinks import all_zeros_along, line
from levysde.model.problem import Query
from levysde.model.terms import real_cumulant
from levysde.support.arrays import Array

_EXPLOSIVE = 1e5  # a rate, times the horizon, that no number of steps would tame


@dataclass(frozen=True)
class Moment:
    """E|f(Y_t)|^power grows in t at a rate between `least` and `most`, either of which may be infinite.

    `cause` says what is behind the rate, and what to do if it is too high.
    """

    least: float
    most: float
    cause: str = ""


def _jumps_diverge(query: Query, growth: Tail, power: float) -> bool:
    """Whether a single jump from an ordinary state already makes the moment infinite."""
    y = np.hstack([query.starts, reach(query).samples(1e-6, 200)])
    for noise in query.dynamics.noises:
        driver, column = noise.driver, noise.probe(y)
        if growth.slope is not None:
            s = power * growth.slope[:, 0] @ column
            if np.isinf(real_cumulant(driver, np.array([s.min(), s.max()]))).any():
                return True
        elif power * growth.degree >= driver.moment_order:
            along = (growth.direction[:, None] * column)[growth.direction != 0]
            if any((side.sign * along > 0).all(0).any() for side in driver.sides):
                return True
    return False


def _rates(query: Query, growth: Tail, power: float) -> Array:
    """A V / V at the far states of one ray, for V = |f|^power."""
    if growth.slope is not None:
        return np.sum(
            [term.exponential_rate(growth.far, power * growth.slope) for term in query.dynamics.terms], 0
        )
    return np.sum([term.power_rate(growth.far, power * growth.degree) for term in query.dynamics.terms], 0)


def _along_ray(query: Query, growth: Tail, power: float, *, direct: bool) -> Moment:
    moves = zip(state_names(query.states), growth.direction, strict=True)
    where = "as " + " and ".join(f"{name} goes to {sign * math.inf:+}" for name, sign in moves if sign)
    cure = "Cap it with min(...), add a barrier, or"
    if _jumps_diverge(query, growth, power):
        cause = f"{where} it grows faster than the jumps' tails decay. {cure} lighten the tails"
        return Moment(math.inf if direct else 0.0, math.inf, cause)
    with np.errstate(over="ignore", invalid="ignore"):
        rates = np.nan_to_num(_rates(query, growth, power), nan=math.inf, posinf=math.inf)
    certain = query.states == 1 or query.dynamics.is_constant
    least, most = float(rates.min()) if certain else 0.0, float(rates.max())
    if most * query.horizon > _EXPLOSIVE:
        cause = f"{where} the coefficient, the drift or f grows too fast. {cure} keep the paths from there"
    else:
        cause = (
            f"that moment grows like exp({most:.3g} t), which gamma times of rate steps/horizon = "
            f"{query.rate:.3g} do not tame. Use more than {int(max(most, 0) * query.horizon + 1e-6)} steps"
        )
    return Moment(least, most, cause)


@lru_cache(maxsize=16)
def moment(query: Query, power: float) -> Moment:
    """The exponential growth in time of E|f(Y_t)|^power."""
    for pole in payoff_poles(query):
        if power * pole.order >= 1:
            cause = (
                f"it has a pole at {describe_state(pole.state)}, which paths reach. Cap it with min and max"
            )
            return Moment(math.inf, math.inf, cause)
    parts = [
        Moment(0.0, 0.0),
        *(_along_ray(query, growth, power, direct=True) for growth in payoff_growth(query)),
        *(_along_ray(query, growth, power, direct=False) for growth in inherited_growth(query)),
    ]
    worst = max(parts, key=lambda part: (_too_fast(query, part.least), part.most))
    return Moment(max(part.least for part in parts), max(part.most for part in parts), worst.cause)


def _too_fast(query: Query, rate: float) -> bool:
    return rate >= query.rate * (1 - 1e-9)


def _require_no_sink(query: Query) -> None:
    """Refuse a drift like -c/y within reach: it has no integral, so a path that arrives cannot go on."""
    box, anchor = reach(query), query.starts[:, 0]
    for axis, entry in enumerate(query.dynamics.drift.column if query.dynamics.drift else ()):
        low, high = query.claim.region[axis]
        x = box.box(1e-6)[axis] @ np.linspace([1, 0], [0, 1], 1001).T
        for place in all_zeros_along(entry.switches(), anchor, axis, x):
            sides = np.unique(np.sign(query.starts[axis] - place))
            gaps = (1e-6 * box.scale[axis] + 1e-9 * abs(place)) * np.outer(sides, [1, 1e-2])
            far, near = (gaps * entry(*line(anchor, axis, place + gaps.ravel())).reshape(-1, 2)).T
            if low < place < high and (near < 0.9 * np.minimum(far, 0)).any():
                where = describe_state(line(anchor, axis, np.array([place])))
                raise CaseError(
                    f"{entry.key} = {quote(entry.text)} is infinite at {where} and draws paths there, where "
                    "the SDE has no solution. Put a barrier there, or cap the drift with min and max."
                )


def require_finite_mean(query: Query) -> None:
    """Refuse a case whose values are infinite or undefined."""
    _require_no_sink(query)
    first = moment(query, 1)
    if _too_fast(query, first.least):
        raise CaseError(
            f"payoff.f = {quote(query.claim.payoff.text)} has no finite mean under this SDE: {first.cause}."
        )


def variance_doubt(query: Query) -> str | None:
    """Why f(Y_{t_i}) has, or may have, no finite variance; None if it has one."""
    second = moment(query, 2)
    if not _too_fast(query, second.most):
        return None
    verb = "has" if _too_fast(query, second.least) else "may have"
    return f"f(Y) {verb} no finite variance, so no standard error can be trusted: {second.cause}."
