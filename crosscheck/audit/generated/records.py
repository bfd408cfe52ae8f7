"""What the generated problems show, as data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

CONFIDENCE = 0.99  # of every generated case

TrialOutcome: TypeAlias = Literal["confirmed", "inconclusive", "refuted", "refused", "crashed"]


@dataclass(frozen=True)
class Trial:
    """Both sides on one generated problem.

    Attributes:
        outcome: the verdict, or for twins the worse of the two. It is "refused" after a `CaseError` and
            "crashed" after any other error, whose text is the `message`.
        rothe_ratio, montecarlo_ratio: that side's largest ratio of error to error bar over the rows.
            For twins it is the ratio of their difference to the sum of their bars. It is None if the
            side gave no values, or Monte Carlo claims no band because the variance may be infinite.
        wrongly_confirmed: whether the verdict is confirmed although a side's value is further than the
            tolerance from the truth, or further than both tolerances from its twin's.
        cases: the tables of the case file, or of both twins' files.
        truth: the true value of each row, with the limit's last.
        rows: each case's values and error bars, by side.
        seconds: the time that each side took. Nothing else differs between two runs.
    """

    kind: str
    number: int
    outcome: TrialOutcome
    message: str | None = None
    rothe_ratio: float | None = None
    montecarlo_ratio: float | None = None
    wrongly_confirmed: bool = False
    cases: tuple[dict[str, Any], ...] = ()
    truth: tuple[float, ...] | None = None
    rows: tuple[dict[str, list[float]], ...] = ()
    seconds: dict[str, float] = field(default_factory=dict, compare=False)

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.number}"

    @property
    def rothe_missed(self) -> bool:
        return (self.rothe_ratio or 0) > 1

    @property
    def montecarlo_missed(self) -> bool:
        return (self.montecarlo_ratio or 0) > 1

    @property
    def faulty(self) -> bool:
        """Whether something happened for which the stated confidence makes no allowance."""
        return self.wrongly_confirmed or self.rothe_missed or self.outcome in ("refused", "crashed")

    @property
    def clean(self) -> bool:
        return self.outcome == "confirmed" and not self.faulty and not self.montecarlo_missed


def tally(trials: Sequence[Trial]) -> dict[str, int]:
    """How many of the problems had each outcome, and each kind of error."""
    outcomes = [trial.outcome for trial in trials]
    return {
        "problems": len(trials),
        **{name: outcomes.count(name) for name in get_args(TrialOutcome)},
        "rothe_misses": sum(trial.rothe_missed for trial in trials),
        "montecarlo_misses": sum(trial.montecarlo_missed for trial in trials),
        "wrongly_confirmed": sum(trial.wrongly_confirmed for trial in trials),
    }


def summary(trials: Sequence[Trial]) -> dict[str, dict[str, int]]:
    """The tally of each kind, and of all together."""
    kinds = dict.fromkeys(trial.kind for trial in trials)
    by_kind = {kind: tally([trial for trial in trials if trial.kind == kind]) for kind in kinds}
    return by_kind | {"total": tally(trials)}
