"""Runs both sides on a generated problem, and holds each against the truth or against its twin."""

import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from crosscheck.audit.generated.problem import GeneratedProblem, generate
from crosscheck.audit.generated.records import Trial, TrialOutcome
from crosscheck.audit.sides import guide_or_none, judged, sampled, solution
from crosscheck.job import validate
from crosscheck.judging.sides import UNBOUNDED, Side, rothe_side
from levysde import Case, CaseError
from levysde.analysis.moments import variance_doubt
from levysde.case import tolerance_of
from levysde.support.arrays import Array

_BUDGET = 1e9  # steps of the chain: some seconds, so that a slow problem is inconclusive and not waited for
_WORST_FIRST: tuple[TrialOutcome, ...] = ("crashed", "refused", "refuted", "inconclusive", "confirmed")


class _Attempts:
    """Runs the sides one by one, and notes an error instead of raising it, so that the other still runs."""

    def __init__(self) -> None:
        self.outcomes: list[TrialOutcome] = []
        self.messages: list[str] = []
        self.seconds = {"rothe": 0.0, "montecarlo": 0.0}

    def both_sides(self, case: Case) -> dict[str, Side]:
        solve = cache(partial(solution, case))
        rothe = self._side("rothe", case, lambda: rothe_side(solve()))

        def guided() -> Side:
            guide = guide_or_none(solve) if rothe and not variance_doubt(case.query) else None
            return sampled(case, rothe.error if rothe else 0.0, budget=_BUDGET, guide=guide)

        monte_carlo = self._side("montecarlo", case, guided)
        if rothe and monte_carlo:
            self.outcomes.append(judged(case, rothe, monte_carlo).verdict)
        return {name: side for name, side in (("rothe", rothe), ("montecarlo", monte_carlo)) if side}

    def _side(self, name: str, case: Case, compute: Callable[[], Side]) -> Side | None:
        start = time.perf_counter()
        try:
            validate(case)
            return compute()
        except CaseError as refusal:
            self.outcomes.append("refused")
            self.messages.append(f"{name}: {refusal}")
        except Exception as error:
            self.outcomes.append("crashed")
            self.messages.append(f"{name}: {type(error).__name__}: {error}")
        finally:
            self.seconds[name] = round(self.seconds[name] + time.perf_counter() - start, 3)
        return None


def crashed(kind: str, number: int, error: Exception) -> Trial:
    return Trial(kind, number, "crashed", f"{type(error).__name__}: {error}")


def trial(kind: str, number: int) -> Trial:
    """What both sides make of one problem. Whatever goes wrong is part of the record, and is not raised."""
    try:
        return _trial(kind, number)
    except Exception as error:
        return crashed(kind, number, error)


def _trial(kind: str, number: int) -> Trial:
    problem, attempts = generate(kind, number), _Attempts()
    runs = [attempts.both_sides(case) for case in problem.cases]
    outcome = min(attempts.outcomes, key=_WORST_FIRST.index)
    errors = {
        name: _errors(problem, [run[name] for run in runs])
        for name in attempts.seconds
        if all(name in run for run in runs)
    }
    ratios = {name: float((error / bar).max()) for name, (error, bar) in errors.items()}
    if "montecarlo" in errors:
        error, bar = _errors(problem, [run["montecarlo"].witness or run["montecarlo"] for run in runs])
        ratios["montecarlo"] = max(ratios["montecarlo"], float((error / bar).max()))
    banded = not any(variance_doubt(case.query) for case in problem.cases)
    allowed = sum(
        tolerance_of(case) / unit for case, unit in zip(problem.cases, (1, problem.ratio), strict=False)
    )
    too_far = any(error.max() > allowed + problem.accuracy for error, _ in errors.values())
    return Trial(
        kind,
        number,
        outcome,
        message="\n".join(dict.fromkeys(attempts.messages)) or None,
        rothe_ratio=_finite(ratios.get("rothe")),
        montecarlo_ratio=_finite(ratios.get("montecarlo")) if banded else None,
        wrongly_confirmed=outcome == "confirmed" and too_far,
        cases=tuple(case.to_tables() for case in problem.cases),
        truth=None if problem.truth is None else tuple(problem.truth.tolist()),
        rows=tuple(_rows(case, run) for case, run in zip(problem.cases, runs, strict=True)),
        seconds=attempts.seconds,
    )


def _bar(case: Case, side: Side) -> Array:
    """The side's part of the verdict's band."""
    return np.minimum(case.z * side.stderr + side.error, UNBOUNDED)


def _errors(problem: GeneratedProblem, sides: list[Side]) -> tuple[Array, Array]:
    """One side's distance from the truth or from its twin in each row, and the bar that should cover it."""
    bar = _bar(problem.cases[0], sides[0]) + problem.accuracy
    if problem.truth is not None:
        return np.abs(sides[0].values - problem.truth), bar
    twin, twin_bar = sides[1].values / problem.ratio, _bar(problem.cases[1], sides[1]) / problem.ratio
    return np.abs(sides[0].values - twin), bar + twin_bar


def _finite(ratio: float | None) -> float | None:
    return None if ratio is None else min(ratio, UNBOUNDED)


def _rows(case: Case, run: dict[str, Side]) -> dict[str, list[float]]:
    return {
        key: column.tolist()
        for name, side in run.items()
        for key, column in ((name, side.values), (f"{name}_bar", _bar(case, side)))
    }
