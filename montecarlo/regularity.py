"""What the formulas say before any path is drawn: how fast the bias falls, and what paths may miss."""

import math

import numpy as np

from levysde import Case
from levysde.expression import Function, state_names
from levysde.features import line
from levysde.reach import payoff_range, reach
from montecarlo.boundaries import boundaries
from montecarlo.extrapolation import BROKEN, ROUGH, SMOOTH, SMOOTHED, Safety, for_order
from montecarlo.scheme import Scheme

_OUT_OF_REACH = 1e-6  # the probability beyond which a kink is not felt
_JUMP = 0.05  # of a function's size, between neighbours among 2,000 samples
_LEAST_ORDER = 0.02  # twelve levels would lower such a bias by under a sixth
_RARER = 10.0 ** -np.arange(0, 9, 2)  # than one path in all those drawn


def _is_rough(case: Case, function: Function) -> bool:
    """Whether the paths come near a kink, a jump or a singularity of the function."""
    y = np.hstack([case.starts, reach(case).samples(_OUT_OF_REACH)])
    for switch in function.switches():
        values = switch(*y)
        margin = 1e-3 * np.median(np.abs(values))
        if not ((values > margin).all() or (values < -margin).all()):
            return True
    return False


def _is_elliptic(case: Case) -> bool:
    """Whether a Brownian part moves the state in every direction, from each of the points."""
    gains = case.sde.coefficient_at(case.starts).transpose(2, 0, 1) / reach(case).scale[:, None]
    brownian = gains * [driver.sigma * math.sqrt(case.sde.horizon) for driver in case.sde.drivers]
    return bool((np.linalg.matrix_rank(brownian, tol=0.1) == case.sde.states).all())


def _has_jump(case: Case, function: Function) -> bool:
    """Whether the function jumps along an axis through the first point, in the part that most paths visit."""
    for axis, (low, high) in enumerate(reach(case).box(0.01)):
        values = function(*line(case.starts[:, 0], axis, np.linspace(low, high, 2000)))
        values = values[np.isfinite(values)]
        if np.abs(np.diff(values)).max(initial=0) > _JUMP * np.abs(values).max(initial=0):
            return True
    return False


def safety_for(scheme: Scheme) -> Safety:
    """How far the levels' differences can be trusted to show the bias."""
    case = scheme.case
    slow = [
        one
        for one in boundaries(case)
        if one.in_reach and one.order < ROUGH.order - 1e-3 and not one.needs_layer
    ]
    if slow:
        worst = min(slow, key=lambda boundary: boundary.order)
        if worst.order >= _LEAST_ORDER:
            return for_order(worst.order)
        place = f"{state_names(case.sde.states)[worst.approach.axis]} = {worst.approach.place:.6g}"
        return ROUGH._replace(
            unbounded=f"Euler's steps converge at no order at {place}, where the noise dies or the drift is "
            "infinite. Put a barrier there, or make the coefficient 0 beyond it with max(..., 0)"
        )
    if scheme.layers:  # its neglected time and the steps beside it err in opposite directions
        return BROKEN
    rough = [entry for entry in case.sde.functions if not case.all_formulas or _is_rough(case, entry)]
    if rough:
        return BROKEN if any(_has_jump(case, entry) for entry in rough) else ROUGH
    if any(driver.moment_order < math.inf for driver in case.sde.drivers):
        return ROUGH
    if case.has_barrier or _is_rough(case, case.payoff):
        return SMOOTHED if _is_elliptic(case) else ROUGH
    return SMOOTH


def unseen_size(case: Case, paths: int) -> float:
    """How much a value that none of so many paths has drawn could add to their sum.

    It is 0 only for a payoff that is constant: one that is merely flat as far as paths get has its
    first change counted, however far off.
    """
    ranges = np.array([payoff_range(case, share / paths) for share in _RARER])
    if ranges.any() or case.payoff.constant is not None:
        return float(max((_RARER * ranges).max(), ranges[np.argmax(ranges > 0)]))
    box, start = reach(case), case.starts[:, :1]
    directions = np.random.default_rng(0).uniform(-1, 1, (case.sde.states, 512)) * box.scale[:, None]
    for radius in 4.0 ** np.arange(20):
        changes = np.abs(case.payoff(*(start + radius * directions)) - case.payoff(*start))
        if (found := changes[np.isfinite(changes)]).any():
            return float(found.max())
    return float(np.abs(case.payoff(*start))[0]) or 1.0
