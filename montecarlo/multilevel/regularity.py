"""What the formulas say before any path is drawn: how fast the bias falls, and what paths may miss."""

import math

import numpy as np

from levysde.analysis.reach import reach
from levysde.analysis.scales import payoff_range
from levysde.formula.expression import Function, state_names
from levysde.formula.kinks import line
from levysde.model.problem import Query
from montecarlo.chain.boundaries import boundaries
from montecarlo.chain.scheme import Scheme
from montecarlo.multilevel import extrapolation as orders

_OUT_OF_REACH = 1e-6  # the probability beyond which a kink is not felt
_JUMP = 0.05  # of a function's size, between neighbours among 2,000 samples
_BEYOND = 1e-8  # typical moves from a barrier: a rebate that changes by the root of this counts as jumping
_LEAST_ORDER = 0.02  # twelve levels would lower such a bias by under a sixth
_RARER = 10.0 ** -np.arange(0, 9, 2)  # than one path in all those drawn


def _is_rough(query: Query, function: Function) -> bool:
    """Whether the paths come near a kink, a jump or a singularity of the function.

    Near is where the quantity that marks it is within a thousandth of its usual size of 0.
    """
    y = np.hstack([query.starts, reach(query).samples(_OUT_OF_REACH)])
    for switch in function.switches():
        values = switch(*y)
        margin = 1e-3 * np.median(np.abs(values))
        if not ((values > margin).all() or (values < -margin).all()):
            return True
    return False


def _is_elliptic(query: Query) -> bool:
    """Whether a Brownian part moves the state in every direction, from each of the points.

    Under a tenth of the state's typical move, it is too weak to smooth a kink on the coarse levels.
    """
    gains = np.concatenate([one.dynamics.coefficient_at(query.starts) for one in query.snapshots], axis=2)
    gains = gains.transpose(2, 0, 1) / reach(query).scale[:, None]
    brownian = gains * [driver.sigma * math.sqrt(query.horizon) for driver in query.dynamics.drivers]
    return bool((np.linalg.matrix_rank(brownian, tol=0.1) == query.states).all())


def _has_jump(query: Query, function: Function) -> bool:
    """Whether the function jumps along an axis through the first point, in the part that most paths visit."""
    for axis, (low, high) in enumerate(reach(query).box(0.01)):
        values = function(*line(query.starts[:, 0], axis, np.linspace(low, high, 2000)))
        values = values[np.isfinite(values)]
        if np.abs(np.diff(values)).max(initial=0) > _JUMP * np.abs(values).max(initial=0):
            return True
    return False


def _rebate_jumps(query: Query) -> bool:
    """Whether the rebate on a barrier differs from that just beyond it. The drift then shows at order ½."""
    rebate, box, t = query.claim.rebate, reach(query), query.calendar.extremes[:, None, None]
    for (axis, end), barrier in np.ndenumerate(query.claim.region):
        if rebate and math.isfinite(barrier):
            y = np.repeat(box.samples(0.01, 16)[..., None], 2, axis=2)
            y[axis] = barrier + (2 * end - 1) * _BEYOND * box.scale[axis] * np.arange(2)
            if not (np.ptp(rebate(*y, t=t), axis=-1) <= _BEYOND**0.5 * payoff_range(query, 0.01)).all():
                return True
    return False


def _kinked(query: Query, functions: list[Function]) -> list[Function]:
    return [f for f in dict.fromkeys(functions) if not query.problem.all_formulas or _is_rough(query, f)]


def safety_for(scheme: Scheme, *, rough: bool = False) -> orders.Safety:
    """How far the levels' differences can be trusted to show the bias. A `rough` payoff may have jumps."""
    query = scheme.query
    felt = [one for one in boundaries(query) if one.in_reach and not one.needs_layer]
    worst = min(felt, key=lambda boundary: boundary.order, default=None)
    if worst and worst.order < 0.499:  # a half, as it is measured
        if worst.order >= _LEAST_ORDER:
            return orders.for_order(worst.order)
        place = f"{state_names(query.states)[worst.approach.axis]} = {worst.approach.place:.6g}"
        return orders.ORDER_HALF._replace(
            unbounded=f"Euler's steps converge at no order at {place}, where the noise dies or the drift is "
            "infinite. Put a barrier there, or make the coefficient 0 beyond it with max(..., 0)"
        )
    if scheme.layers:  # its neglected time and the steps beside it err in opposite directions
        return orders.MIXED_ORDERS
    kinked = _kinked(query, [f for one in query.snapshots for f in one.dynamics.functions])
    accrued = _kinked(query, [f for one in query.snapshots for f in one.claim.functions[1:]])
    if not _is_elliptic(query):  # only a diffusion smooths what a path adds up on its way
        kinked += accrued
    if kinked:
        return orders.MIXED_ORDERS if any(_has_jump(query, entry) for entry in kinked) else orders.ORDER_HALF
    if _rebate_jumps(query) or any(driver.moment_order < math.inf for driver in query.dynamics.drivers):
        return orders.ORDER_HALF
    if rough or accrued or query.claim.has_barrier or _is_rough(query, query.claim.payoff):
        return orders.KINK_WITH_DIFFUSION if _is_elliptic(query) else orders.ORDER_HALF
    return orders.ORDER_ONE


def unseen_size(query: Query, paths: int) -> float:
    """How much a value that none of so many paths has drawn could add to their sum.

    It is 0 only for a payoff that is constant: one that is merely flat as far as paths get has its
    first change counted, however far off. That is sought in 512 directions, up to 4^19 typical moves away.
    """
    ranges = np.array([payoff_range(query, share / paths) for share in _RARER])
    paid = [f for f in (query.claim.payoff, query.claim.running) if f and f.constant is None]
    if ranges.any() or not paid:
        return float(max((_RARER * ranges).max(), ranges[np.argmax(ranges > 0)]))
    box, start, t = reach(query), query.starts[:, :1], query.calendar.extremes[:, None]
    directions = np.random.default_rng(0).uniform(-1, 1, (query.states, 512)) * box.scale[:, None]
    for radius in 4.0 ** np.arange(20):
        changes = np.abs([f(*(start + radius * directions), t=t) - f(*start, t=t) for f in paid])
        if (found := changes[np.isfinite(changes)]).any():
            return float(found.max())
    return float(np.abs(query.claim.payoff(*start))[0]) or 1.0
