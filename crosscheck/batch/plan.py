"""What is settled before the first job starts: that all jobs are valid, and which are finished."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from crosscheck.batch.study import JobSpec, StudyFile, job_label
from crosscheck.batch.sweep import digest, with_settings
from crosscheck.batch.task import JobOutcome, Options, has_views, stored_outcome
from crosscheck.job import validate
from crosscheck.parallel.dispatch import Slot, hand_out
from crosscheck.results.provenance import own_version
from crosscheck.results.result import FILE_NAME
from crosscheck.results.wording import counted
from levysde import CaseError, case_from_tables
from levysde.support.files import write_atomically
from levysde.support.ranks import Progress
from levysde.support.text import printable

T = TypeVar("T")
R = TypeVar("R")

_CHUNK = 50  # jobs that one worker looks at in a go: about as long as it takes to start a worker
_ERRORS_SHOWN = 8
_PLAN = ".plan.json"  # what checking the jobs found, which spares a large study that work when it resumes


@dataclass(frozen=True)
class ValidJob:
    """`digest` is that of the case as read, so comments and layout are no part of the input."""

    job: JobSpec
    name: str
    title: str
    confidence: float
    digest: str
    effort: tuple[int, int]  # only its order means anything

    def tables(self) -> dict[str, Any]:
        return with_settings(self.job.tables(), {"check.confidence": self.confidence})


@dataclass(frozen=True)
class Found:
    """What an earlier run left of a job: its outcome, or else perhaps a result that no longer applies."""

    outcome: JobOutcome | None
    has_views: bool
    outdated: bool


def _each(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    return list(map(work, items))


def _shared_out(
    work: Callable[[T], R], items: Sequence[T], slots: list[Slot], doing: str, progress: Progress
) -> list[R]:
    """The result for each item, with the work split among the slots if there is much of it."""
    count = math.ceil(len(items) / _CHUNK)
    if count <= 1:
        return _each(work, items)
    calls = (partial(_each, work, items[k * _CHUNK : (k + 1) * _CHUNK]) for k in range(count))
    chunks = {k: done.result() for k, done in hand_out(calls, slots, lambda n: progress(doing, n / count))}
    return [result for k in range(count) for result in chunks[k]]


def _checked(least_confidence: float, job: JobSpec) -> ValidJob | str:
    try:
        case = case_from_tables(job.tables())
        validate(case)
        if least_confidence > case.confidence:
            case = case.replace(confidence=least_confidence)
    except CaseError as error:
        return str(error)
    effort = (case.sde.states, (case.paths or 1) * case.query.steps * len(case.points))
    return ValidJob(job, job.name, case.title, case.confidence, digest(case.to_tables()), effort)


def valid_jobs(study: StudyFile, slots: list[Slot], progress: Progress) -> list[ValidJob]:
    """All the jobs, or a `CaseError` that lists each distinct fault once."""
    jobs = list(study.jobs())
    check = partial(_checked, study.least_confidence)
    checked = _shared_out(check, jobs, slots, "Checking the jobs", progress)
    valid = [entry for entry in checked if isinstance(entry, ValidJob)]
    if len(valid) == len(jobs):
        return valid
    faults: dict[tuple[str, str], str] = {}
    for job, entry in zip(jobs, checked, strict=True):
        if isinstance(entry, str):
            faults.setdefault((job.case, entry), f"  {job_label(job.case, job.settings)}: {entry}")
    lines = list(faults.values())
    if len(lines) > _ERRORS_SHOWN:
        lines[_ERRORS_SHOWN:] = [f"  and {len(lines) - _ERRORS_SHOWN:,} more."]
    flags = (key.removeprefix("check.") if key.startswith("check.") else "set" for key in study.overrides)
    options = "".join(f" with --{flag}" for flag in dict.fromkeys(flags))
    heading = f"{len(jobs) - len(valid):,} of {counted(len(jobs), 'job')} cannot be run, so none was started."
    raise CaseError("\n".join([f"{printable(str(study.path))}{options}: {heading}", *lines]))


def _plan_key(study: StudyFile) -> str:
    return f"{study.digest} {own_version()}"


def remember(jobs: Sequence[ValidJob], study: StudyFile, out: Path) -> None:
    if len(jobs) > _CHUNK:
        found = [(job.title, job.confidence, job.digest, job.effort) for job in jobs]
        write_atomically(out / _PLAN, json.dumps({_plan_key(study): found}))


def remembered(study: StudyFile, out: Path) -> list[ValidJob] | None:
    """The jobs, if this release has checked this very study for that folder before."""
    with suppress(OSError, ValueError, KeyError, msgspec.DecodeError):
        form = dict[str, list[tuple[str, float, str, tuple[int, int]]]]
        found = msgspec.json.decode((out / _PLAN).read_bytes(), type=form)[_plan_key(study)]
        return [ValidJob(job, job.name, *rest) for job, rest in zip(study.jobs(), found, strict=True)]
    return None


def look(out: Path, options: Options, job: ValidJob) -> Found:
    folder = out / job.name
    if outcome := stored_outcome(folder, job.digest, options):
        return Found(outcome, has_views(folder, options), outdated=False)
    return Found(None, has_views=False, outdated=(folder / FILE_NAME).exists())


def earlier_work(
    jobs: Sequence[ValidJob], out: Path, options: Options, slots: list[Slot], progress: Progress
) -> list[Found]:
    """What is there of each job. Only the folders that exist are opened."""
    present = {entry.name for entry in out.iterdir()}
    begun = [job for job in jobs if job.name in present]
    work = partial(look, out.absolute(), options)
    found = iter(_shared_out(work, begun, slots, "Looking for finished jobs", progress))
    return [next(found) if job.name in present else Found(None, False, False) for job in jobs]
