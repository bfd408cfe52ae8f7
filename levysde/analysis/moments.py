"""Whether f(Y_{t_i}) has a mean and a variance.

The payoff's growth is read off along rays. Far out it looks like V = |y|^p or V = exp(c·y), and
A_Y V / V is then known from the drivers. Since t_i is a gamma time of rate q, E V(Y_{t_i}) is
finite when that ratio stays below q, and infinite when it stays above q or a jump integral diverges.
A system's paths need not follow a ray, so there a large ratio is a doubt and not a proof.

The running term and the rebate count as payoffs. The discount c takes c·power from the ratio.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from levysde.analysis.growth import Tail, discount_growth, inherited_growth, payoff_growth, payoff_poles
from levysde.analysis.reach import reach
from levysde.errors import CaseError, quote
from levysde.formula.expression import Function, describe_state, state_names
from levysde.formula.kinks import all_zeros_along, line
from levysde.model.event import Event
from levysde.model.problem import Query
from levysde.model.terms import Noise, real_cumulant
from levysde.support.arrays import Array

_EXPLOSIVE = 1e5  # a rate, times the horizon, that no number of steps would tame
_TILTS = np.geomspace(
    1e-4, 1e4, 81
)  # that are tried against a falling discount, in units of the state's scale


@dataclass(frozen=True)
class Moment:
    """E|f(Y_t)|^power grows in t at a rate between `least` and `most`, either of which may be infinite.

    `cause` says what is behind the rate, and what to do if it is too high. `function` is the one at
    fault, if that is not the payoff.
    """

    least: float
    most: float
    cause: str = ""
    function: Function | None = None


def _jumps_diverge(query: Query, growth: Tail, power: float) -> bool:
    """Whether a single jump from an ordinary state already makes the moment infinite."""
    y = np.hstack([query.starts, reach(query).samples(1e-6, 200)])
    terms = dict.fromkeys(term for snapshot in query.snapshots for term in snapshot.dynamics.terms)
    slope = None if growth.slope is None else power * growth.slope[:, 0]
    for term in terms:
        if isinstance(term, Event) and term.outgrows_tails(y, slope, growth.direction, power * growth.degree):
            return True
        if not isinstance(term, Noise):
            continue
        driver, column = term.driver, term.probe(y)
        if slope is not None:
            s = slope @ column
            if np.isinf(real_cumulant(driver, np.array([s.min(), s.max()]))).any():
                return True
        elif power * growth.degree >= driver.moment_order:
            along = (growth.direction[:, None] * column)[growth.direction != 0]
            if any((side.sign * along > 0).all(0).any() for side in driver.sides):
                return True
    return False


def _exponential_rates(query: Query, y: Array, slope: Array) -> Array:
    return np.sum([term.exponential_rate(y, slope) for term in query.dynamics.terms], 0)


def _rates(query: Query, growth: Tail, power: float, floor: float) -> Array:
    """A V / V - c·power at the far states of one ray, for V = |f|^power and a discount c above the floor."""
    y, discount = growth.far, query.claim.discount
    rates = -power * np.fmax(discount(*y), floor) if discount else 0.0
    if growth.slope is not None:
        return rates + _exponential_rates(query, y, power * growth.slope)
    return rates + np.sum([term.power_rate(y, power * growth.degree) for term in query.dynamics.terms], 0)


def _where(query: Query, growth: Tail) -> str:
    moves = zip(state_names(query.states), growth.direction, strict=True)
    return "as " + " and ".join(f"{name} goes to {sign * math.inf:+}" for name, sign in moves if sign)


def _untamed(query: Query, rate: float) -> str:
    return (
        f"that moment grows like exp({rate:.3g} t), which gamma times of rate steps/horizon = "
        f"{query.rate:.3g} do not tame. Use more than {int(max(rate, 0) * query.horizon + 1e-6)} steps"
    )


def _along_ray(query: Query, growth: Tail, power: float, floor: float, *, direct: bool) -> Moment:
    where, cure = _where(query, growth), "Cap it with min(...), add a barrier, or"
    function = growth.function if direct else None
    if _jumps_diverge(query, growth, power):
        cause = f"{where} it grows faster than the jumps' tails decay. {cure} lighten the tails"
        return Moment(math.inf if direct else 0.0, math.inf, cause, function)
    if growth.beyond:
        return Moment(0.0, 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        rates = np.array([_rates(snapshot, growth, power, floor) for snapshot in query.snapshots])
    rates = np.nan_to_num(rates, nan=math.inf, posinf=math.inf)
    certain = query.states == 1 or query.dynamics.is_constant
    least, most = float(rates.min()) if certain else 0.0, float(rates.max())
    if most * query.horizon > _EXPLOSIVE:
        cause = f"{where} the coefficient, the drift or f grows too fast. {cure} keep the paths from there"
        return Moment(least, most, cause, function)
    return Moment(least, most, _untamed(query, most), function)


def _falling_discount(query: Query, growth: Tail, power: float) -> Moment:
    """A discount c that falls without bound is tamed by V = exp(s·y), if A V / V - c·power is bounded along
    the ray for some s, as under a drift that pulls back. Up to the fixed time T, a c that falls linearly
    is also no worse than the payoff exp(-cT)."""
    start, scale, c = query.starts[:, :1, None], reach(query).scale, growth.function
    y = start + (growth.far[..., :: -len(growth.far.T) // 4, None] - start) * np.geomspace(1e-10, 1, 21)
    y, tilts = np.broadcast_arrays(
        y.reshape(len(y), 1, -1), np.outer(growth.direction / scale, _TILTS)[..., None]
    )
    with np.errstate(over="ignore", invalid="ignore"):
        rates = np.max([_exponential_rates(one, y, tilts) for one in query.snapshots], 0) - power * c(*y)
        rate = float(np.nan_to_num(rates, nan=math.inf).max(1).min())
        if not query.reported_steps and growth.degree <= 1:
            y = y[:, 0]
            slope = -power * query.horizon * np.array([c.derivative(k)(*y) for k in range(len(y))])
            fixed = np.max([_exponential_rates(one, y, slope) for one in query.snapshots])
            rate = min(rate, float(fixed - power * c(*query.starts).min()))
    if rate * query.horizon <= _EXPLOSIVE:
        return Moment(0.0, rate, _untamed(query, rate))
    certain = query.states == 1 and growth.degree <= 1 and query.reported_steps and not query.timed
    cause = (
        f"{_where(query, growth)} {c.key} falls without bound, and no drift holds the paths back enough. "
        f"Bound it with max(...){', or leave out check.steps' * bool(query.reported_steps)}"
    )
    return Moment(math.inf if certain else 0.0, math.inf, cause)


def _discounting(query: Query, power: float) -> list[Moment]:
    """The growth of E D^power, for the discount factor D."""
    if query.claim.discount is None:
        return [Moment(0.0, 0.0)]
    if tails := discount_growth(query):
        return [Moment(0.0, 0.0), *(_falling_discount(query, growth, power) for growth in tails)]
    y = np.hstack([query.starts, reach(query).samples(1e-6, 200)])
    rates = -power * query.claim.discount(*y, t=query.calendar.extremes[:, None])
    least, most = (max(float(pick.reduce(rates, axis=None)), 0.0) for pick in (np.fmin, np.fmax))
    return [Moment(0.0 if query.claim.has_barrier else least, most, _untamed(query, most))]


@lru_cache(maxsize=16)
def moment(query: Query, power: float) -> Moment:
    """The exponential growth in time of the mean of |what a path is paid|^power."""
    for pole in payoff_poles(query):
        if pole.order * (power if pole.function == query.claim.payoff else 1) >= 1:  # time spreads the other
            cause = (
                f"it has a pole at {describe_state(pole.state)}, which paths reach. Cap it with min and max"
            )
            return Moment(math.inf, math.inf, cause, pole.function)
    parts = _discounting(query, power)
    floor = -max(part.most for part in parts) / power
    parts += [_along_ray(query, growth, power, floor, direct=True) for growth in payoff_growth(query)]
    parts += [_along_ray(query, growth, power, floor, direct=False) for growth in inherited_growth(query)]
    worst = max(parts, key=lambda part: (_too_fast(query, part.least), part.most))
    return replace(worst, least=max(part.least for part in parts), most=max(part.most for part in parts))


def _too_fast(query: Query, rate: float) -> bool:
    return rate >= query.rate * (1 - 1e-9)


def _require_no_sink(query: Query) -> None:
    """Refuse a drift like -c/y within reach: it has no integral, so a path that arrives cannot go on."""
    box, anchor = reach(query), query.starts[:, 0]
    drifts = (one.dynamics.drift for one in query.snapshots)
    for axis, entry in dict.fromkeys(pair for drift in drifts if drift for pair in enumerate(drift.column)):
        if not entry.may_have_pole:
            continue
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
        paid = first.function or query.claim.payoff
        raise CaseError(f"{paid.key} = {quote(paid.text)} has no finite mean under this SDE: {first.cause}.")


def variance_doubt(query: Query) -> str | None:
    """Why f(Y_{t_i}) has, or may have, no finite variance; None if it has one."""
    second = moment(query, 2)
    if not _too_fast(query, second.most):
        return None
    verb = "has" if _too_fast(query, second.least) else "may have"
    return f"f(Y) {verb} no finite variance, so no standard error can be trusted: {second.cause}."
