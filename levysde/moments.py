"""Whether f(Y_{t_i}) has a mean and a variance.

The payoff's growth is read off along rays. Far out it looks like V = |y|^p or V = exp(c·y), and
A_Y V / V is then known from the drivers. Since t_i is a gamma time of rate q, E V(Y_{t_i}) is
finite when that ratio stays below q, and infinite when it stays above q or a jump integral diverges.
A system's paths need not follow a ray, so there a large ratio is a doubt and not a proof.
"""

import math
from dataclasses import dataclass

import numpy as np

from levysde.arrays import Array
from levysde.case import Case
from levysde.drivers import Driver
from levysde.errors import CaseError, shown
from levysde.expression import describe_state, state_names
from levysde.features import all_zeros_along, line
from levysde.growth import Growth, inherited_growth, payoff_growth, payoff_poles
from levysde.memo import per_problem
from levysde.rays import exponential_rate
from levysde.reach import reach

_EXPLOSIVE = 1e5  # a rate, times the horizon, that no number of steps would tame


@dataclass(frozen=True)
class Moment:
    """E|f(Y_t)|^power grows in t at a rate between `least` and `most`, either of which may be infinite.

    `cause` says what is behind the rate, and what to do if it is too high.
    """

    least: float
    most: float
    cause: str = ""


def _power_rate(driver: Driver, gain: Array, p: float) -> Array:
    """A V / V for V = |y|^p and dY = gain·Y dX."""
    rate = p * gain * driver.truncated_drift(1.0) + p * (p - 1) * (gain * driver.sigma) ** 2 / 2
    for side in driver.sides:
        z, weight = (part.ravel() for part in side.rule)
        move = np.outer(gain, side.sign * z)
        with np.errstate(all="ignore"):
            change = np.where(
                np.abs(move) < 1e-4,
                p * (p - 1) * move**2 / 2 + p * move * (z >= 1),
                np.abs(1 + move) ** p - 1 - p * move * (z < 1),
            )
        rate += np.nan_to_num(change, posinf=1e200) @ weight
    return rate


def _jumps_diverge(case: Case, growth: Growth, power: float) -> bool:
    """Whether a single jump from an ordinary state already makes the moment infinite."""
    y = np.hstack([case.starts, reach(case).samples(1e-6, 200)])
    coefficient = np.nan_to_num(case.sde.coefficient_at(y, finite=False))
    for j, driver in enumerate(case.sde.drivers):
        if growth.slope is not None:
            s = power * growth.slope[:, 0] @ coefficient[:, j]
            if np.isinf(exponential_rate(driver, np.array([s.min(), s.max()]))).any():
                return True
        elif power * growth.degree >= driver.moment_order:
            along = (growth.direction[:, None] * coefficient[:, j])[growth.direction != 0]
            if any((side.sign * along > 0).all(0).any() for side in driver.sides):
                return True
    return False


def _stretching(case: Case, far: Array) -> Array:
    """The rate at which the drift lengthens y. A rotation, which does so on some rays only, is left out."""
    sde = case.sde
    radial = (far * np.nan_to_num(sde.drift_at(far, finite=False))).sum(0) / (far**2).sum(0)
    if sde.drift is None or sde.states == 1 or not (radial > 1e-6 * case.rate).any():
        return radial
    jacobian = np.array([[entry.derivative(k)(*far) for k in range(sde.states)] for entry in sde.drift])
    eigenvalues = np.linalg.eigvals(np.nan_to_num(jacobian.T).clip(-1e100, 1e100))
    return np.minimum(radial, eigenvalues.real.max(1))


def _rates(case: Case, growth: Growth, power: float) -> Array:
    """A V / V at the far states of one ray, for V = |f|^power."""
    sde, far = case.sde, growth.far
    columns = zip(
        sde.drivers, np.nan_to_num(sde.coefficient_at(far, finite=False)).swapaxes(0, 1), strict=True
    )
    if growth.slope is not None:
        slope = power * growth.slope
        rate = (slope * np.nan_to_num(sde.drift_at(far, finite=False))).sum(0)
        return rate + sum(exponential_rate(driver, (slope * a).sum(0)) for driver, a in columns)
    p, inverse = power * growth.degree, far / (far**2).sum(0)
    rate = p * _stretching(case, far)
    for driver, a in columns:
        gains, index = np.unique((inverse * a).sum(0).clip(-1e6, 1e6).round(6), return_inverse=True)
        if p < driver.moment_order and gains.any():
            rate += _power_rate(driver, gains, p)[index]
    return rate


def _along_ray(case: Case, growth: Growth, power: float, *, direct: bool) -> Moment:
    moves = zip(state_names(case.sde.states), growth.direction, strict=True)
    where = "as " + " and ".join(f"{name} goes to {sign * math.inf:+}" for name, sign in moves if sign)
    cure = "Cap it with min(...), add a barrier, or"
    if _jumps_diverge(case, growth, power):
        cause = f"{where} it grows faster than the jumps' tails decay. {cure} lighten the tails"
        return Moment(math.inf if direct else 0.0, math.inf, cause)
    with np.errstate(over="ignore", invalid="ignore"):
        rates = np.nan_to_num(_rates(case, growth, power), nan=math.inf, posinf=math.inf)
    certain = case.sde.states == 1 or all(function.constant is not None for function in case.sde.functions)
    least, most = float(rates.min()) if certain else 0.0, float(rates.max())
    if most * case.sde.horizon > _EXPLOSIVE:
        cause = f"{where} the coefficient, the drift or f grows too fast. {cure} keep the paths from there"
    else:
        cause = (
            f"that moment grows like exp({most:.3g} t), which gamma times of rate steps/horizon = "
            f"{case.rate:.3g} do not tame. Use more than {int(max(most, 0) * case.sde.horizon + 1e-6)} steps"
        )
    return Moment(least, most, cause)


@per_problem
def moment(case: Case, power: float) -> Moment:
    """The exponential growth in time of E|f(Y_t)|^power."""
    for pole in payoff_poles(case):
        if power * pole.order >= 1:
            cause = (
                f"it has a pole at {describe_state(pole.state)}, which paths reach. Cap it with min and max"
            )
            return Moment(math.inf, math.inf, cause)
    parts = [
        Moment(0.0, 0.0),
        *(_along_ray(case, growth, power, direct=True) for growth in payoff_growth(case)),
        *(_along_ray(case, growth, power, direct=False) for growth in inherited_growth(case)),
    ]
    worst = max(parts, key=lambda part: (_too_fast(case, part.least), part.most))
    return Moment(max(part.least for part in parts), max(part.most for part in parts), worst.cause)


def _too_fast(case: Case, rate: float) -> bool:
    return rate >= case.rate * (1 - 1e-9)


def _require_no_sink(case: Case) -> None:
    """Refuse a drift like -c/y within reach: it has no integral, so a path that arrives cannot go on."""
    box, anchor = reach(case), case.starts[:, 0]
    for axis, entry in enumerate(case.sde.drift or ()):
        x = np.linspace(0, 1, 1001) * np.ptp(box.box(1e-6)[axis]) + box.box(1e-6)[axis, 0]
        for place in all_zeros_along(entry.switches(), anchor, axis, x):
            sides = np.unique(np.sign(case.starts[axis] - place))
            gaps = (1e-6 * box.scale[axis] + 1e-9 * abs(place)) * np.outer(sides, [1, 1e-2])
            far, near = (gaps * entry(*line(anchor, axis, place + gaps.ravel())).reshape(-1, 2)).T
            if case.interval[0] < place < case.interval[1] and (near < 0.9 * np.minimum(far, 0)).any():
                where = describe_state(line(anchor, axis, np.array([place])))
                raise CaseError(
                    f"{entry.key} = {shown(entry.text)} is infinite at {where} and draws paths there, where "
                    "the SDE has no solution. Put a barrier there, or cap the drift with min and max."
                )


def require_finite_mean(case: Case) -> None:
    """Refuse a case whose values are infinite or undefined."""
    _require_no_sink(case)
    first = moment(case, 1)
    if _too_fast(case, first.least):
        raise CaseError(
            f"payoff.f = {shown(case.payoff.text)} has no finite mean under this SDE: {first.cause}."
        )


def variance_doubt(case: Case) -> str | None:
    """Why f(Y_{t_i}) has, or may have, no finite variance; None if it has one."""
    second = moment(case, 2)
    if not _too_fast(case, second.most):
        return None
    verb = "has" if _too_fast(case, second.least) else "may have"
    return f"f(Y) {verb} no finite variance, so no standard error can be trusted: {second.cause}."
