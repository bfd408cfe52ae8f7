"""What the formulas say before any path is drawn: how fast the bias falls, and what paths may miss."""

import math

import numpy as np

from levysde import Case
from levysde.expression import Function
from levysde.reach import payoff_range, reach

_OUT_OF_REACH = 1e-6  # the probability beyond which a kink is not felt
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


def is_first_order(case: Case) -> bool:
    """Whether the chain's bias is known to fall at least as fast as the step.

    That takes smooth coefficients and light tails, and either a smooth payoff or a diffusion to smooth it.
    """
    light = all(driver.moment_order == math.inf for driver in case.sde.drivers)
    if not (case.all_formulas and light) or any(_is_rough(case, entry) for entry in case.sde.functions):
        return False
    return not (case.has_barrier or _is_rough(case, case.payoff)) or _is_elliptic(case)


def unseen_size(case: Case, paths: int) -> float:
    """How much a value that none of so many paths has drawn could add to their sum.

    It is 0 only for a payoff that is constant: one that is merely flat as far as paths get has its
    first change counted, however far off.
    """
    size = max(share * payoff_range(case, share / paths) for share in _RARER)
    if size > 0 or case.payoff.constant is not None:
        return size
    box, start = reach(case), case.starts[:, :1]
    directions = np.random.default_rng(0).uniform(-1, 1, (case.sde.states, 512)) * box.scale[:, None]
    for radius in 4.0 ** np.arange(20):
        changes = np.abs(case.payoff(*(start + radius * directions)) - case.payoff(*start))
        if (found := changes[np.isfinite(changes)]).any():
            return float(found.max())
    return float(np.abs(case.payoff(*start))[0]) or 1.0
