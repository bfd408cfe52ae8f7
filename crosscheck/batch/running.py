"""A batch from start to end: validate, claim the folder, hand out what is left, keep the summary current."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

from crosscheck.batch.dispatch import Slot, hand_out, open_slots
from crosscheck.batch.plan import Found, ValidJob, earlier_work, valid_jobs
from crosscheck.batch.store import claimed
from crosscheck.batch.study import Study, load_study
from crosscheck.batch.summary import BatchSummary, JobSummary
from crosscheck.batch.task import ERROR, Options, Outcome, Task
from crosscheck.batch.views import write_summary
from crosscheck.folder import DEFAULT_FIGURES, figure_formats
from crosscheck.provenance import own_version
from levysde import CaseError, SetupError, ranks
from levysde.errors import shown
from levysde.files import write_atomically
from levysde.ranks import Comm, Progress
from levysde.values import POSITIVE, whole_number

_REFRESH_SECONDS = 2.0  # between rewrites of the summary, unless that would take over
_REFRESH_SHARE = 0.01  # this share of the time


def run_batch(
    study: str | PathLike[str],
    *,
    out: str | PathLike[str],
    check: Mapping[str, Any] | None = None,
    study_confidence: float | None = None,
    backend: str | None = None,
    budget: float | None = None,
    report: bool = True,
    figures: Sequence[str] = DEFAULT_FIGURES,
    threads: int | None = None,
    comm: Comm = None,
    progress: Progress | None = None,
) -> BatchSummary:
    """`crosscheck.run` for every job of a study that `out` does not already hold the result of.

    A job that fails is recorded in the summary, and tried again by the next call.

    Args:
        study: a study file.
        out: the folder for the summaries and for a folder per job.
        check: keys of [check] to set in every job, such as {"paths": 10**6}.
        study_confidence: the confidence at which all verdicts are to hold at once, in place of the study's.
        threads: the cores to use, by default all. With `comm`, each job's threads, by default one.
        comm: an mpi4py communicator, all of whose ranks make this call and get the same summary.

    The other arguments are those of `crosscheck.run`.

    Raises:
        levysde.CaseError: the study or one of its jobs is not valid. Nothing has been written.
        levysde.SetupError: `out` is full, cannot be written, or is in use by another batch.
    """
    started = time.monotonic()
    if backend not in (None, "dolfinx", "scipy"):
        raise CaseError(f"backend must be 'dolfinx' or 'scipy', not {shown(backend)}.")
    budget = None if budget is None else POSITIVE("budget", budget)
    options = Options(backend, budget, figure_formats(figures) if report else None)
    if threads is None:
        threads = ranks.local_cores() if comm is None else 1
    cores = whole_number("threads", threads, 1, 4096)

    loaded = ranks.on_root(comm, lambda: load_study(Path(study), check or {}, study_confidence))
    jobs = valid_jobs(loaded, comm, progress)
    folder = Path(out)
    with ExitStack() as held:
        ranks.on_root(comm, lambda: held.enter_context(claimed(folder)))
        found = earlier_work(jobs, folder, options, comm, progress)
        batch = _Batch(loaded, jobs, found, folder, ranks.size(comm), started)
        local = max(min(cores, len(batch.queue)), 1) if comm is None else 1

        def work() -> None:
            with open_slots(comm, local) as slots:
                if slots:
                    batch.run(slots, replace(options, threads=cores // local), progress)

        ranks.together(comm, work)
        return ranks.on_root(comm, batch.publish)


class _Batch:
    """The state of every job, as rank 0 knows it."""

    def __init__(
        self, study: Study, jobs: list[ValidJob], found: list[Found], folder: Path, size: int, started: float
    ) -> None:
        self.study, self.jobs, self.found, self.folder = study, jobs, found, folder
        self.size, self.started = size, started
        self.outcomes = [entry.outcome or Outcome(verdict="pending") for entry in found]
        # The longest first, as far as one can tell, so that no long job starts when the rest are done.
        left = (number for number, entry in enumerate(found) if not entry.has_views)
        self.queue = sorted(left, key=lambda number: jobs[number].effort, reverse=True)
        self.workers = 0
        self._refresh_at = 0.0

    def run(self, slots: list[Slot], options: Options, progress: Progress | None) -> None:
        self.workers = min(len(slots), len(self.queue))
        if not self.queue:
            return
        self.publish()  # so that no summary shows a result that is about to be replaced
        total = len(self.jobs)
        done = published = total - len(self.queue)
        try:
            for finished in hand_out((self._task(number, options) for number in self.queue), slots):
                if finished:
                    self._record(*finished)
                    done += 1
                if progress:
                    progress(f"Batch: {done:,} of {total:,} jobs", done / total)
                if published < done < total and time.monotonic() > self._refresh_at:
                    self.publish()
                    published = done
        except BaseException:
            with suppress(SetupError):
                self.publish()
            raise

    def _task(self, number: int, options: Options) -> Task:
        job, finished = self.jobs[number], self.found[number].outcome is not None
        return Task(number, self.folder.absolute() / job.name, job.tables(self.study), options, finished)

    def _record(self, task: Task, outcome: Outcome) -> None:
        if outcome.verdict == "pending":
            raise SetupError(
                f"the batch has stopped: {outcome.message} Finished jobs are kept, and the same command "
                "goes on from them."
            )
        self.outcomes[task.number] = replace(outcome, traceback="")
        if outcome.verdict == "failed":
            label = self.jobs[task.number].job.label
            with suppress(OSError, SetupError):  # the summary has the message too
                task.folder.mkdir(exist_ok=True)
                write_atomically(task.folder / ERROR, f"{label}: {outcome.message}\n{outcome.traceback}")

    def publish(self) -> BatchSummary:
        start = time.monotonic()
        summary = BatchSummary(
            study=str(self.study.path),
            title=self.study.title or self.study.path.name,
            study_confidence=self.study.confidence,
            jobs=tuple(map(_job_summary, self.jobs, self.outcomes)),
            kept=sum(entry.outcome is not None for entry in self.found),
            outdated=sum(entry.outdated for entry in self.found),
            ranks=self.size,
            workers=self.workers,
            seconds=round(start - self.started, 3),
            version=own_version(),
            created=datetime.now(UTC).isoformat(timespec="seconds"),
        )
        write_summary(summary, self.folder)
        self._refresh_at = start + max(_REFRESH_SECONDS, (time.monotonic() - start) / _REFRESH_SHARE)
        return summary


def _job_summary(valid: ValidJob, outcome: Outcome) -> JobSummary:
    return JobSummary(
        name=valid.name,
        case=valid.job.case,
        title=valid.title,
        settings=valid.job.settings,
        verdict=outcome.verdict,
        message=outcome.message,
        confidence=valid.confidence,
        tolerance=outcome.tolerance,
        row=outcome.row,
        has_report=outcome.has_report,
        crashed=outcome.crashed,
        seconds=round(outcome.seconds, 3),
    )
