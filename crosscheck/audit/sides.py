"""The two sides as `crosscheck run` computes and judges them, without its files and explanations."""

from typing import Literal

import montecarlo
from crosscheck.judging.comparison import Comparison
from crosscheck.judging.sides import Side, monte_carlo_side, rothe_side
from crosscheck.judging.verdict import Judgement, monte_carlo_width, rothe_accuracy
from levysde import Case
from levysde.analysis.moments import variance_doubt
from levysde.case import tolerance_of
from levysde.support.arrays import Array
from montecarlo.estimate import BUDGET


def table(name: str, values: Array, errors: Array) -> Side:
    """A side that has no noise."""
    return Side(name, values.ravel(), errors.ravel(), 0 * values.ravel(), {name: errors.ravel()})


def solved(case: Case) -> Side:
    import rothe

    return rothe_side(
        rothe.solve(case, accuracy=rothe_accuracy(tolerance_of(case), case.sde.states), threads=1)
    )


def sampled(
    case: Case,
    rothe_error: Array | float = 0.0,
    law: Literal["exact", "chain"] = "exact",
    clock: Literal["separate"] | None = None,
    budget: float = BUDGET,
) -> Side:
    width = monte_carlo_width(tolerance_of(case), rothe_error)
    estimate = montecarlo.simulate(case, law=law, clock=clock, width=width, budget=budget, threads=1)
    return monte_carlo_side(case, estimate, width)


def judged(case: Case, other: Side, monte_carlo: Side) -> Judgement:
    found = Comparison(
        case, tolerance_of(case), other, monte_carlo, variance_doubt(case.query) is None
    ).judgement
    assert found is not None
    return found
