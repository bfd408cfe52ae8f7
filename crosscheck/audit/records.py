"""What an audit finds, as data."""

from dataclasses import dataclass

from scipy.special import betaincinv

from crosscheck.audit.generated.records import CONFIDENCE, Trial, summary
from crosscheck.judging.verdict import Judgement
from crosscheck.results import status
from crosscheck.results.records import encode, to_json
from crosscheck.results.result import Verdict
from crosscheck.results.wording import UNBOUNDED

FILE_NAME = "audit.json"
GUIDED = "guided Monte Carlo"  # as the side that a fault is planted in
INTERVAL = 0.99  # the coverage of each rate's interval


@dataclass(frozen=True)
class Rate:
    """How many seeds had some outcome, with the Clopper-Pearson interval for its probability."""

    count: int
    low: float
    high: float

    @classmethod
    def of(cls, count: int, seeds: int) -> "Rate":
        tail = (1 - INTERVAL) / 2
        low = float(betaincinv(count, seeds - count + 1, tail)) if count else 0.0
        high = float(betaincinv(count + 1, seeds - count, 1 - tail)) if count < seeds else 1.0
        return cls(count, low, high)


@dataclass(frozen=True)
class Calibration:
    """The verdicts on one case over many seeds. Each of the three rates is promised to be at most `allowed`.

    `wrong_confirmations` is for the wrong table that was confirmed most often. `band_misses` counts the
    seeds on which some true value lay outside its band. Both wrong verdicts need such a miss, so it is
    the most sensitive of the three.
    """

    name: str
    title: str
    fingerprint: str
    truth: str
    rows: int
    tolerance: float
    seeds: int
    allowed: float
    confirmed: int
    false_refutations: Rate
    wrong_confirmations: Rate
    band_misses: Rate

    @property
    def rates(self) -> tuple[Rate, Rate, Rate]:
        return self.false_refutations, self.wrong_confirmations, self.band_misses

    @property
    def passed(self) -> bool:
        """Whether no rate is shown to exceed the promise."""
        return all(rate.low <= self.allowed for rate in self.rates)


@dataclass(frozen=True)
class Detection:
    """The verdict with one fault planted, and the `control` verdict on the same case without it.

    `distance` and `band` are those of the row that differs most clearly.
    """

    name: str
    description: str
    side: str
    verdict: Verdict
    control: Verdict
    distance: float
    band: float
    tolerance: float

    @classmethod
    def of(
        cls, name: str, description: str, side: str, found: Judgement, control: Verdict, tolerance: float
    ) -> "Detection":
        row = (found.distance - found.band).argmax()
        sizes = float(found.distance[row]), min(float(found.band[row]), UNBOUNDED), tolerance
        return cls(name, description, side, found.verdict, control, *sizes)

    @property
    def passed(self) -> bool:
        """A fault in guided Monte Carlo itself shows as a contradiction, which leaves the case open."""
        caught = self.verdict != "confirmed" if self.side == GUIDED else self.verdict == "refuted"
        return caught and self.control == "confirmed"


@dataclass(frozen=True)
class Audit:
    """What `audit` returns. `seed` is the first of the consecutive seeds, and of the problems' numbers."""

    calibrations: tuple[Calibration, ...]
    detections: tuple[Detection, ...]
    seed: int
    versions: dict[str, str]
    trials: tuple[Trial, ...] = ()

    @property
    def failures(self) -> list[str]:
        """The names of the cases, the faults and the generated problems on which the verdict fell short."""
        parts: list[Calibration | Detection] = [*self.calibrations, *self.detections]
        return [part.name for part in parts if not part.passed] + _failed(self.trials)

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def exit_status(self) -> int:
        return status.DONE if self.passed else status.REFUTED

    def to_json(self) -> str:
        document = {"format": 1, "passed": self.passed, "failures": self.failures, **encode(self)}
        return to_json(document | ({"generated": summary(self.trials)} if self.trials else {}))


def _failed(trials: tuple[Trial, ...]) -> list[str]:
    """The faulty problems, and those with a miss or a refutation if there are more than chance allows."""
    unlucky = {trial.name for trial in trials if trial.montecarlo_missed or trial.outcome == "refuted"}
    too_many = bool(unlucky) and Rate.of(len(unlucky), len(trials)).low > 1 - CONFIDENCE
    return [trial.name for trial in trials if trial.faulty or (too_many and trial.name in unlucky)]
