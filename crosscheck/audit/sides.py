"""The two sides as `crosscheck run` computes and judges them, without its files and explanations."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import montecarlo
from crosscheck.judging.comparison import Comparison
from crosscheck.judging.sides import Side, monte_carlo_side, rothe_side
from crosscheck.judging.verdict import Judgement, monte_carlo_width, rothe_accuracy
from levysde import Case, CaseError
from levysde.analysis.moments import variance_doubt
from levysde.case import tolerance_of
from levysde.model.guide import Guide
from levysde.support.arrays import Array
from montecarlo.estimate import BUDGET

if TYPE_CHECKING:
    from rothe import Solution

table = Side.noiseless


def solution(case: Case) -> "Solution":
    import rothe

    return rothe.solve(case, accuracy=rothe_accuracy(tolerance_of(case), case.query), threads=1)


def solved(case: Case) -> Side:
    return rothe_side(solution(case))


def guide_or_none(solve: Callable[[], "Solution"]) -> Guide | None:
    try:
        return solve().guide()
    except CaseError:
        return None


def sampled(
    case: Case,
    rothe_error: Array | float = 0.0,
    law: Literal["exact", "chain"] = "exact",
    clock: Literal["separate"] | None = None,
    budget: float = BUDGET,
    guide: Guide | None = None,
) -> Side:
    width = monte_carlo_width(tolerance_of(case), rothe_error)
    estimate = montecarlo.simulate(
        case, law=law, clock=clock, guide=guide, width=width, budget=budget, threads=1
    )
    return monte_carlo_side(case, estimate, width)


def judged(case: Case, deterministic: Side, monte_carlo: Side) -> Judgement:
    trusted = variance_doubt(case.query) is None
    found = Comparison(case, tolerance_of(case), deterministic, monte_carlo, trusted).judgement
    assert found is not None
    return found
