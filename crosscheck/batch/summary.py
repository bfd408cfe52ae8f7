"""What a batch found. Like a result, it is plain data."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from crosscheck.batch.store import FORMAT
from crosscheck.batch.task import JobVerdict
from crosscheck.results import records, status
from crosscheck.results.result import Row
from crosscheck.results.wording import counted, percent, size

_BY_URGENCY: tuple[JobVerdict, ...] = ("failed", "refuted", "inconclusive", "pending", "confirmed")


@dataclass(frozen=True, kw_only=True)
class JobSummary:
    """One job. `name` is its folder, `row` decides its verdict, and `message` gives the reason.

    The verdict is "failed" if the job has no result, and "pending" if it has not been run yet. A job
    has `crashed` if it failed for a cause other than its input or the set-up.
    """

    name: str
    case: str
    title: str
    settings: dict[str, Any]
    verdict: JobVerdict
    message: str
    confidence: float
    tolerance: float | None = None
    confirms_zero: bool | None = None
    row: Row | None = None
    has_report: bool
    crashed: bool
    seconds: float


@dataclass(frozen=True, kw_only=True, repr=False)
class BatchSummary:
    """The outcome of `run_batch`. Its fields are the keys of batch.json.

    `kept` jobs were finished by an earlier run. `outdated` ones had a result that no longer applied.
    """

    format: int = FORMAT
    study: str
    title: str
    study_confidence: float | None = None
    jobs: tuple[JobSummary, ...]
    kept: int
    outdated: int
    ranks: int
    workers: int
    seconds: float
    version: str
    created: str

    @property
    def counts(self) -> dict[JobVerdict, int]:
        """The number of jobs with each verdict, those that most need attention first."""
        counts = Counter(job.verdict for job in self.jobs)
        return {verdict: counts[verdict] for verdict in _BY_URGENCY}

    @property
    def unconfirmed(self) -> list[JobSummary]:
        """The jobs that have been run and need attention, the most urgent first."""
        jobs = (job for job in self.jobs if job.verdict not in ("confirmed", "pending"))
        return sorted(jobs, key=lambda job: _BY_URGENCY.index(job.verdict))

    @property
    def notable(self) -> list[JobSummary]:
        """The `unconfirmed` jobs, and then those whose tolerance would also confirm a table of zeros."""
        return [*self.unconfirmed, *(job for job in self.jobs if job.confirms_zero)]

    @property
    def chance_refutations(self) -> float:
        """A bound on the mean number of refutations if both solvers are right, and on the chance of any."""
        return math.fsum(1 - job.confidence for job in self.jobs if job.row is not None)

    @property
    def exit_status(self) -> int:
        """The first that applies: 4 a job crashed, 2 one failed, 1 refuted, 3 inconclusive, 0 confirmed."""
        counts = self.counts
        if counts["failed"]:
            return status.FAILED if any(job.crashed for job in self.jobs) else status.BAD_INPUT
        if counts["refuted"]:
            return status.REFUTED
        return status.DONE if counts["confirmed"] == len(self.jobs) else status.INCONCLUSIVE

    @property
    def summary(self) -> str:
        parts = ", ".join(f"{count:,} {verdict}" for verdict, count in self.counts.items() if count)
        vacuous = sum(bool(job.confirms_zero) for job in self.jobs)
        warning = f"; in {vacuous:,} a table of zeros would be confirmed too" if vacuous else ""
        return f"{counted(len(self.jobs), 'job')}: {parts}{warning}."

    @property
    def explanation(self) -> tuple[str, ...]:
        """What chance alone would do to this many verdicts."""
        judged = sum(job.row is not None for job in self.jobs)
        if not judged:
            return ()
        sentences = [
            f"If both solvers are right, chance alone would give at most {size(self.chance_refutations)} "
            f"refutations on average among {counted(judged, 'job')}; "
            f"there {'is' if self.counts['refuted'] == 1 else 'are'} {self.counts['refuted'] or 'none'}."
        ]
        if self.study_confidence is not None:
            sentences.append(f"All verdicts hold at once at {percent(self.study_confidence)} confidence.")
        elif len(self.jobs) > 1:
            sentences.append(
                "Each verdict has its own confidence. To make all hold at once, set study_confidence."
            )
        if self.counts["refuted"]:
            sentences.append(
                "Jobs with one seed share their luck, so chance refutations can come in groups. "
                "A real one stays when its job is run with another seed."
            )
        return tuple(sentences)

    def to_dict(self) -> dict[str, Any]:
        derived = {"counts": self.counts, "chance_refutations": self.chance_refutations}
        return {"format": self.format, "summary": self.summary, **derived, **records.encode(self)}

    def to_json(self) -> str:
        """The text of batch.json."""
        return records.to_json(self.to_dict())

    def __repr__(self) -> str:
        return f"<BatchSummary: {self.summary}>"
