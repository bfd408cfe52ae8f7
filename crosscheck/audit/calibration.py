"""How often the verdict errs on one case, against true values that owe nothing to Monte Carlo."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from crosscheck import spectral
from crosscheck.audit.records import Calibration, Rate
from crosscheck.audit.sides import judged, sampled, solved, table
from crosscheck.sides import Side
from levysde import Case, CaseError
from levysde.reach import tolerance_of

JUST_OVER = 1.001  # tolerances: how far off the wrong tables are
_TRUE_ENOUGH = 0.02  # of the tolerance: the largest error of values that count as true


def true_table(case: Case) -> Side:
    """The spectral reference where it converges, and else Rothe's method."""
    tolerance = tolerance_of(case)
    try:
        accuracy = _TRUE_ENOUGH * tolerance / 4
        parts = [spectral.reference(case, accuracy=accuracy)]
        parts += [spectral.limit(case, accuracy=accuracy)] if case.limit else []
        values = np.concatenate([part.values for part in parts], axis=None)
        errors = np.concatenate([part.errors for part in parts], axis=None)
        if errors.max() <= _TRUE_ENOUGH * tolerance:
            return table("spectral", values, errors)
        reason = f"its error is {errors.max():.1g}"
    except spectral.NotConverged as failure:
        reason = failure.reason
    rothe = solved(case.replace(tolerance=tolerance / 5)) if case.sde.states <= 2 else None
    if rothe is None or rothe.error.max() > _TRUE_ENOUGH * tolerance:
        raise CaseError(
            f"an audit needs true values to {_TRUE_ENOUGH * tolerance:.1g}, which neither Rothe's method nor "
            f"the spectral reference ({reason}) gives here. Use one or two states, or a larger tolerance."
        )
    return table("Rothe", rothe.values, rothe.error)


def outcomes(case: Case, truth: Side, monte_carlo: Side) -> list[str]:
    """What one run makes of the true table, and of the wrong table that it is most likely to accept.

    That table is chosen after the run: it is true in all rows but some, which are off by just over the
    tolerance in whichever direction suits. No table that is fixed in advance is confirmed more often.
    """
    true = judged(case, truth, monte_carlo)
    offset = JUST_OVER * tolerance_of(case) + truth.error
    low, high = (table("wrong", truth.values + sign * offset, 0 * offset) for sign in (-1, 1))
    fooled = judged(case, low, monte_carlo).within | judged(case, high, monte_carlo).within
    happened = {
        true.verdict: True,
        "fooled": fooled.any() and (fooled | true.within).all(),
        "missed": (true.distance > true.band).any(),
    }
    return [name for name, holds in happened.items() if holds]


def count_outcomes(case: Case, truth: Side, seeds: Iterable[int]) -> Counter[str]:
    runs = (sampled(case.replace(seed=seed), truth.error) for seed in seeds)
    return Counter(name for run in runs for name in outcomes(case, truth, run))


def calibration(name: str, case: Case, truth: Side, seeds: int, counts: Counter[str]) -> Calibration:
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
        wrong_confirmations=Rate.of(counts["fooled"], seeds),
        band_misses=Rate.of(counts["missed"], seeds),
    )
