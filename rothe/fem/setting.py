"""The scales of a problem, by which every discretisation of it is sized."""

import numpy as np

from levysde.analysis.growth import payoff_growth
from levysde.analysis.moments import moment
from levysde.analysis.reach import reach
from levysde.analysis.scales import payoff_scale
from levysde.model.problem import Query
from rothe.fem.singular import singular_barriers
from rothe.tuning import Tuning

USUAL = 1e-2  # the chance that paths leave the box in which they "usually" are
_SAMPLES = 64  # of that box; the largest coefficient among them need only be of the right size
_MOST_GROWTH = 0.9  # of the rate q: the iterates grow like (1 - growth/q)^-i, which has a pole at q


class Setting:
    """A query, to be solved to an absolute accuracy.

    Attributes:
        reach: how far paths go, and with what chance.
        scale: the size of the payoff's ordinary variation.
        growth_rate: the rate at which E|f(Y_t)| may grow in time.
        smooth: whether the payoff and the coefficients are known to have no kink.
        gains: for each noise, the largest |a| along each axis where the paths usually are.
        tilts: for each noise, the rate at which the payoff grows exponentially with the size of a jump.
    """

    def __init__(self, query: Query, accuracy: float) -> None:
        self.query, self.accuracy, self.tuning = query, accuracy, Tuning(query.states)
        self.reach, self.scale = reach(query), payoff_scale(query)
        self.growth_rate = min(moment(query, 1).most, _MOST_GROWTH * query.rate)
        self.smooth = query.problem.all_formulas and not any(f.switches() for f in query.problem.functions)
        self.singular_barriers = singular_barriers(query, float(self.reach.scale[0]))
        y = np.hstack([query.starts, self.reach.samples(USUAL, _SAMPLES)])
        sizes = np.nan_to_num(np.abs(query.dynamics.coefficient_at(y, finite=False)), posinf=0)
        self.gains = dict(zip(query.dynamics.noises, sizes.max(-1).T, strict=True))
        slopes = [np.abs(ray.slope[:, 0]) for ray in payoff_growth(query) if ray.slope is not None]
        self.tilts = {noise: max([0.0, *(float(s @ a) for s in slopes)]) for noise, a in self.gains.items()}
