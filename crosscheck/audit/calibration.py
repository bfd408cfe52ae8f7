"""How often the verdict errs on one case, against true values that owe nothing to Monte Carlo."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from crosscheck import spectral
from crosscheck.audit.records import Calibration, Rate
from crosscheck.audit.sides import judged, sampled, solved, table
from crosscheck.judging.sides import Side
from crosscheck.judging.third_opinion import spectral_side
from levysde import Case, CaseError
from levysde.analysis.moments import variance_doubt
from levysde.case import tolerance_of
from levysde.model.guide import Guide
from montecarlo.estimate import BUDGET
from rothe.tuning import COVERED_STATES

JUST_OVER = 1.001  # tolerances: how far off the wrong tables are
_TRUE_ENOUGH = 0.02  # of the tolerance: the largest error of values that count as true


def true_table(case: Case) -> Side:
    """The spectral reference where it converges, and else Rothe's method."""
    tolerance = tolerance_of(case)
    try:
        found = spectral_side(case, accuracy=_TRUE_ENOUGH * tolerance / 4)
        if found.error.max() <= _TRUE_ENOUGH * tolerance:
            return table("spectral", found.values, found.error)
        reason = f"its error is {found.error.max():.1g}"
    except spectral.NotConverged as failure:
        reason = failure.reason
    rothe = solved(case.replace(tolerance=tolerance / 10)) if case.sde.states in COVERED_STATES else None
    if rothe is None or rothe.error.max() > _TRUE_ENOUGH * tolerance:
        raise CaseError(
            f"an audit needs true values to {_TRUE_ENOUGH * tolerance:.1g}, "
            f"which neither Rothe's method nor the spectral reference ({reason}) gives here. "
            "Use at most three states, or a larger tolerance."
        )
    return table("Rothe", rothe.values, rothe.error)


def outcomes(case: Case, truth: Side, monte_carlo: Side) -> list[str]:
    """The verdict on the true table, whether any band missed, and which wrong tables are confirmed.

    A wrong table is true in all rows but one, which is just over the tolerance too high or too low.
    That is the hardest kind to catch, and there are two for each row.
    """
    true = judged(case, truth, monte_carlo)
    both = (true, judged(case, truth, monte_carlo.witness or monte_carlo))
    missed = any((one.distance > one.band).any() for one in both) and not variance_doubt(case.query)
    found: list[str] = [true.verdict, *(["missed"] if missed else [])]
    others_within = true.within.sum() - true.within == case.rows - 1
    offset = JUST_OVER * tolerance_of(case) + truth.error
    for sign in (-1, 1):
        wrong = judged(case, table("wrong", truth.values + sign * offset, 0 * offset), monte_carlo)
        found += [f"fooled by row {row}, {sign:+}" for row in np.flatnonzero(wrong.within & others_within)]
    return found


def count_outcomes(
    case: Case, truth: Side, seeds: Iterable[int], guide: Guide | None = None, budget: float = BUDGET
) -> Counter[str]:
    runs = (sampled(case.replace(seed=seed), truth.error, guide=guide, budget=budget) for seed in seeds)
    return Counter(name for run in runs for name in outcomes(case, truth, run))


def calibration(name: str, case: Case, truth: Side, seeds: int, counts: Counter[str]) -> Calibration:
    fooled = max((count for outcome, count in counts.items() if outcome.startswith("fooled")), default=0)
    return Calibration(
        name=name,
        title=case.title,
        fingerprint=case.fingerprint(),
        truth=truth.name,
        rows=case.rows,
        tolerance=tolerance_of(case),
        seeds=seeds,
        allowed=round(1 - case.confidence, 15),
        confirmed=counts["confirmed"],
        false_refutations=Rate.of(counts["refuted"], seeds),
        wrong_confirmations=Rate.of(fooled, seeds),
        band_misses=Rate.of(counts["missed"], seeds),
    )
