"""A batch from start to end: validate, claim the folder, hand out what is left, keep the summary current."""

import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from crosscheck.batch.lease import Lease, require_held
from crosscheck.batch.plan import Found, ValidJob, earlier_work, look, remember, remembered, valid_jobs
from crosscheck.batch.store import hold_folder
from crosscheck.batch.study import StudyFile, job_label, load_study
from crosscheck.batch.summary import BatchSummary, JobSummary
from crosscheck.batch.task import ERROR, JobOutcome, Options, Task, perform
from crosscheck.batch.team import Team, team_name
from crosscheck.batch.views import write_summary
from crosscheck.job import BackendName
from crosscheck.parallel.dispatch import Slot, hand_out, open_slots
from crosscheck.parallel.worker import Call, Crash
from crosscheck.results import provenance
from crosscheck.results.folder import DEFAULT_FIGURES, figure_formats
from crosscheck.results.wording import counted
from levysde import CaseError, SetupError
from levysde.errors import quote
from levysde.support import ranks
from levysde.support.files import write_atomically
from levysde.support.ranks import Comm, Progress
from levysde.support.text import printable
from levysde.support.validation import POSITIVE

_REFRESH_SECONDS = 2.0  # between rewrites of the summary, unless that would take over
_REFRESH_SHARE = 0.01  # this share of the time


def run_batch(
    study: str | PathLike[str],
    *,
    out: str | PathLike[str],
    check: Mapping[str, Any] | None = None,
    parameters: Mapping[str, float | str] | None = None,
    study_confidence: float | None = None,
    guide: bool = True,
    backend: BackendName | None = None,
    budget: float | None = None,
    report: bool = True,
    figures: Sequence[str] = DEFAULT_FIGURES,
    threads: int | None = None,
    comm: Comm = None,
    progress: Progress | None = None,
) -> BatchSummary:
    """`crosscheck.run` for every job of a study that `out` does not already hold the result of.

    A job that fails is recorded in the summary, and tried again by the next call. The tasks of a Slurm job
    array that make the same call share the jobs, and each returns the whole summary.

    Args:
        study: a study file.
        out: the folder for the summaries and for a folder per job.
        check: keys of [check] to set in every job, such as {"paths": 10**6}.
        parameters: values for named parameters of every job, such as {"K": 95}.
        study_confidence: the confidence at which all verdicts are to hold at once, in place of the study's.
        threads: the cores to use, by default all. With `comm`, each job's threads, by default one.
        comm: an mpi4py communicator, all of whose ranks make this call and get the same summary.

    The other arguments are those of `crosscheck.run`.

    Raises:
        levysde.CaseError: the study or one of its jobs is not valid. Nothing has been written.
        levysde.SetupError: `out` is full, cannot be written, or is in use by another batch; or the
            ranks differ in their options.
    """
    started = time.monotonic()
    if backend not in (None, *get_args(BackendName)):
        raise CaseError(f"backend must be 'dolfinx' or 'scipy', not {quote(backend)}.")
    budget = None if budget is None else POSITIVE("budget", budget)
    options = Options(backend, budget, figure_formats(figures) if report else None, guide=guide)
    cores = ranks.thread_count(threads, comm)
    folder, report_progress = Path(out), progress or (lambda *_: None)
    given = {f"check.{key}": value for key, value in (check or {}).items() if value is not None}
    given |= {f"parameters.{name}": value for name, value in (parameters or {}).items()}
    shared = {"the call": "batch", "study": str(Path(study).absolute()), "out": str(folder), **given}
    ranks.require_same(comm, "options", {**shared, "study_confidence": study_confidence, **vars(options)})

    def conduct() -> BatchSummary | None:
        with ExitStack() as held, open_slots(comm, cores if comm is None else 1) as slots:
            if not slots:
                return None
            loaded = load_study(Path(study), given, study_confidence)
            known = remembered(loaded, folder)
            jobs = known or valid_jobs(loaded, slots, report_progress)
            team = team_name([loaded.digest, vars(options)])
            lease = held.enter_context(hold_folder(folder, team))  # released only when the workers are gone
            if not known:
                remember(jobs, loaded, folder)
            found = earlier_work(jobs, folder, options, slots, report_progress)
            batch = _Batch(loaded, jobs, found, folder, lease, ranks.size(comm), started)
            at_once = min(len(slots), len(batch.queue))
            if at_once:
                each = replace(options, threads=cores // at_once if comm is None else cores)
                batch.run(slots[:at_once], each, Team(lease) if team else None, report_progress)
            return batch.publish()

    summary = ranks.on_each(comm, conduct)[0]
    assert summary is not None
    return summary


class _Batch:
    """The state of every job, which rank 0 alone holds."""

    def __init__(
        self,
        study: StudyFile,
        jobs: list[ValidJob],
        found: list[Found],
        folder: Path,
        lease: Lease,
        size: int,
        started: float,
    ) -> None:
        self.study, self.jobs, self.found, self.folder = study, jobs, found, folder
        self.lease, self.size, self.started = lease.file, size, started
        self.outcomes = [entry.outcome or JobOutcome(verdict="pending") for entry in found]
        # The longest first, as far as one can tell, so that no long job starts when the rest are done.
        left = (number for number, entry in enumerate(found) if not entry.has_views)
        self.queue = sorted(left, key=lambda number: jobs[number].effort, reverse=True)
        self.workers = 0
        self._done = len(jobs) - len(self.queue)
        self._team: Team | None = None
        self._refresh_at = 0.0
        self._news = False

    def run(self, slots: list[Slot], options: Options, team: Team | None, progress: Progress) -> None:
        self.workers, self._team = len(slots), team
        self.publish()  # so that no summary shows a result that is about to be replaced
        total = len(self.jobs)
        handed_out: list[int] = []

        def calls() -> Iterator[Call | None]:
            names = {number: self.jobs[number].name for number in self.queue}
            for number in team.share(names, partial(self._settled, team, options)) if team else self.queue:
                if number is not None:
                    handed_out.append(number)
                yield None if number is None else partial(perform, self._task(number, options))

        def tick(_: int) -> None:
            require_held(self.lease)
            progress(f"Batch: {self._done:,} of {counted(total, 'job')}", self._done / total)
            if self._news and time.monotonic() > self._refresh_at:
                self.publish()

        try:
            for position, future in hand_out(calls(), slots, tick):
                self._record(handed_out[position], future)
        except BaseException:
            with suppress(SetupError):
                if team is None:  # teammates may know more
                    self.publish()
            raise

    def _task(self, number: int, options: Options) -> Task:
        job, finished = self.jobs[number], self.outcomes[number].row is not None
        return Task(self.folder.absolute() / job.name, job.tables(), options, finished, self.lease)

    def _enter(self, number: int, outcome: JobOutcome) -> None:
        self.outcomes[number], self._news = outcome, True
        self._done += 1

    def _settled(self, team: Team, options: Options, number: int) -> bool:
        """Whether a teammate has done the job by now. If so, its outcome is entered."""
        found = look(self.folder, options, self.jobs[number])
        if outcome := found.outcome if found.has_views else team.failure(self.jobs[number].name):
            self._enter(number, outcome)
        elif found.outcome:  # only its views are left to do
            self.outcomes[number] = found.outcome
        return outcome is not None

    def _record(self, number: int, future: Future[JobOutcome]) -> None:
        try:
            outcome, traceback = future.result(), ""
        except Crash as crash:
            cause, traceback = crash.args
            outcome = JobOutcome(verdict="failed", message=cause, crashed=True)
        if outcome.verdict == "pending":
            raise SetupError(
                f"{printable(str(self.folder))} cannot be written: {outcome.message}. The batch has stopped, "
                "and finished jobs are kept. Free some space, and run the same command again."
            )
        require_held(self.lease)
        self._enter(number, outcome)
        valid = self.jobs[number]
        if outcome.verdict == "failed":
            text = f"{job_label(valid.job.case, valid.job.settings)}: {outcome.message}\n{traceback}"
            with suppress(OSError, SetupError):  # the summary has the message too
                (self.folder / valid.name).mkdir(exist_ok=True)
                write_atomically(self.folder / valid.name / ERROR, text)
        if self._team:
            self._team.finish(valid.name, outcome)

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
            version=provenance.own_version(),
            created=provenance.now(),
        )
        write_summary(summary, self.folder, self.lease)
        self._news = False
        pause = max(_REFRESH_SECONDS, (time.monotonic() - start) / _REFRESH_SHARE)
        self._refresh_at = start + pause * (self._team.size if self._team else 1)
        return summary


def _job_summary(valid: ValidJob, outcome: JobOutcome) -> JobSummary:
    job, found = valid.job, vars(replace(outcome, seconds=round(outcome.seconds, 3)))
    return JobSummary(
        name=valid.name,
        case=job.case,
        title=valid.title,
        settings=job.settings,
        confidence=valid.confidence,
        **found,
    )
