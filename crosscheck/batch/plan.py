"""What is settled before the first job starts: that all jobs are valid, and which are finished."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from crosscheck.batch.study import Job, Study
from crosscheck.batch.sweep import digest, with_settings
from crosscheck.batch.task import Options, Outcome, has_views, stored_outcome
from crosscheck.job import validate
from crosscheck.result import FILE_NAME
from levysde import CaseError, case_from_tables, ranks
from levysde.ranks import Comm, Progress
from levysde.text import printable

T = TypeVar("T")
R = TypeVar("R")

_ERRORS_SHOWN = 8


@dataclass(frozen=True)
class ValidJob:
    """`digest` is that of the case as read, so comments and layout are no part of the input."""

    job: Job
    name: str
    title: str
    confidence: float
    digest: str
    effort: tuple[int, int]  # only its order means anything

    def tables(self, study: Study) -> dict[str, Any]:
        return with_settings(study.tables(self.job), {"check.confidence": self.confidence})


@dataclass(frozen=True)
class Found:
    """What an earlier run left of a job: its outcome, or else perhaps a result that no longer applies."""

    outcome: Outcome | None
    has_views: bool
    outdated: bool


def _shared_out(
    work: Callable[[T], R], items: Sequence[T], doing: str, comm: Comm, progress: Progress | None
) -> list[R]:
    """The result for each item, on every rank, with the work split among them."""
    size = ranks.size(comm)
    share = items[ranks.rank(comm) :: size]

    def one(number: int) -> R:
        if progress:
            progress(doing, number / len(share))
        return work(share[number])

    shares = ranks.on_each(comm, lambda: [one(number) for number in range(len(share))])
    return [shares[k % size][k // size] for k in range(len(items))]


def _checked(study: Study, job: Job) -> ValidJob | CaseError:
    try:
        case = case_from_tables(study.tables(job))
        validate(case)
        if study.least_confidence > case.confidence:
            case = case.replace(confidence=study.least_confidence)
    except CaseError as error:
        return error.with_traceback(None)
    effort = (case.sde.states, (case.paths or 1) * case.steps * len(case.points))
    return ValidJob(job, job.name, case.title, case.confidence, digest(case.to_tables()), effort)


def valid_jobs(study: Study, comm: Comm, progress: Progress | None) -> list[ValidJob]:
    """All the jobs, or a `CaseError` that lists each distinct fault once."""
    jobs = list(study.jobs())
    checked = _shared_out(lambda job: _checked(study, job), jobs, "Checking the jobs", comm, progress)
    valid = [entry for entry in checked if isinstance(entry, ValidJob)]
    if len(valid) == len(jobs):
        return valid
    faults: dict[tuple[str, str], str] = {}
    for job, entry in zip(jobs, checked, strict=True):
        if isinstance(entry, CaseError):
            faults.setdefault((job.case, str(entry)), f"  {job.label}: {entry}")
    lines = list(faults.values())
    if len(lines) > _ERRORS_SHOWN:
        lines[_ERRORS_SHOWN:] = [f"  and {len(lines) - _ERRORS_SHOWN:,} more."]
    options = "".join(f" with --{key.removeprefix('check.')}" for key in study.overrides)
    heading = f"{len(jobs) - len(valid):,} of the {len(jobs):,} jobs cannot be run, so none was started."
    raise CaseError("\n".join([f"{printable(str(study.path))}{options}: {heading}", *lines]))


def earlier_work(
    jobs: Sequence[ValidJob], out: Path, options: Options, comm: Comm, progress: Progress | None
) -> list[Found]:
    def look(job: ValidJob) -> Found:
        folder = out / job.name
        if outcome := stored_outcome(folder, job.digest, options):
            return Found(outcome, has_views(folder, options), outdated=False)
        return Found(None, has_views=False, outdated=(folder / FILE_NAME).exists())

    return _shared_out(look, jobs, "Looking for finished jobs", comm, progress)
