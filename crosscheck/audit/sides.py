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

table = Side.noiseless


def solved(case: Case) -> Side:
    import rothe

    accuracy = rothe_accuracy(tolerance_of(case), case.query)
    return rothe_side(rothe.solve(case, accuracy=accuracy, threads=1))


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


def judged(case: Case, deterministic: Side, monte_carlo: Side) -> Judgement:
    trusted = variance_doubt(case.query) is None
    found = Comparison(case, tolerance_of(case), deterministic, monte_carlo, trusted).judgement
    assert found is not None
    return found
