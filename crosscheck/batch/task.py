"""One job of a batch: what it is given, how it is done, and how a later run knows that it is done.

A job is finished from the moment its result.json exists. All that depends on the result (the table,
the report, the summary) can be made again from it. job.json is written first, and holds the part of
the input that the result does not state.
"""

import errno
import json
import shutil
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

from crosscheck.batch.lease import require_held
from crosscheck.batch.store import FORMAT, remove_partial_files
from crosscheck.batch.sweep import digest
from crosscheck.job import BackendName, Job
from crosscheck.rendering.output import open_folder, write_report
from crosscheck.rendering.spreadsheet import table_csv
from crosscheck.results.folder import FIGURES, REPORT, TABLE, require_writable
from crosscheck.results.result import FILE_NAME, Result, Row, load_result
from levysde import CaseError, SetupError, case_from_tables
from levysde.support.files import write_atomically

INPUT, ERROR = "job.json", "error.txt"

JobVerdict: TypeAlias = Literal["confirmed", "refuted", "inconclusive", "failed", "pending"]


@dataclass(frozen=True)
class Options:
    """What every job of a batch is run with. `figures` is None if there are to be no reports."""

    backend: BackendName | None
    budget: float | None
    figures: tuple[str, ...] | None
    threads: int = 1
    guide: bool = True

    @property
    def deciding(self) -> dict[str, Any]:
        """Those that can change the numbers. A guide is not named, so that older jobs stay finished."""
        return {"backend": self.backend, "budget": self.budget} | ({} if self.guide else {"guide": False})


@dataclass(frozen=True)
class Task:
    """A job, ready to be done. If it is `finished`, only views of its result are missing.

    It writes only while its batch has that `lease`.
    """

    folder: Path
    tables: dict[str, Any]
    options: Options
    finished: bool
    lease: Path


@dataclass(frozen=True, kw_only=True)
class JobOutcome:
    """How a job ended. `row` is the one that decides its verdict.

    A job that failed has `crashed` unless the input or the set-up was at fault.
    """

    verdict: JobVerdict
    seconds: float = 0.0
    message: str = ""
    tolerance: float | None = None
    confirms_zero: bool | None = None
    row: Row | None = None
    has_report: bool = False
    crashed: bool = False


def _outcome(result: Result, folder: Path) -> JobOutcome:
    assert result.verdict is not None
    return JobOutcome(
        verdict=result.verdict,
        seconds=result.timings.get("total", 0.0),
        message=result.summary,
        tolerance=result.tolerance,
        confirms_zero=result.confirms_zero,
        row=(result.rows + result.limit)[result.deciding_row],
        has_report=(folder / REPORT).is_file(),
    )


def stored_outcome(folder: Path, case: str, options: Options) -> JobOutcome | None:
    """The outcome in a job's folder, if it is whole and has this input. `case` is a digest of the tables."""
    try:
        recorded, result = json.loads((folder / INPUT).read_bytes())["options"], load_result(folder)
    except (OSError, ValueError, LookupError, TypeError):
        return None
    same = recorded == options.deciding and digest(result.case) == case
    return _outcome(result, folder) if same and result.verdict and not result.against else None


def has_views(folder: Path, options: Options) -> bool:
    return (folder / TABLE).is_file() and (options.figures is None or (folder / REPORT).is_file())


def perform(task: Task) -> JobOutcome:
    """Do the job. If the disk is full, which is no fault of this job, it stays pending."""
    started = time.monotonic()
    try:
        require_held(task.lease)
        require_writable(task.folder)
        remove_partial_files(task.folder)
        (task.folder / ERROR).unlink(missing_ok=True)
        result = load_result(task.folder) if task.finished else _compute(task)
        if not (task.folder / TABLE).is_file():
            write_atomically(task.folder / TABLE, table_csv(result))
        if task.options.figures is not None and not (task.folder / REPORT).is_file():
            write_report(task.folder, result, task.options.figures)
        return _outcome(result, task.folder)
    except (CaseError, SetupError, OSError) as error:
        if lack := _lack_of_space(error):
            return JobOutcome(verdict="pending", message=lack)
        return JobOutcome(verdict="failed", seconds=time.monotonic() - started, message=str(error))


def _compute(task: Task) -> Result:
    folder, options = task.folder, task.options
    for stale in (FILE_NAME, TABLE, REPORT):  # the checkpoint stays: it knows which simulation it serves
        (folder / stale).unlink(missing_ok=True)
    shutil.rmtree(folder / FIGURES, ignore_errors=True)
    write_atomically(folder / INPUT, json.dumps({"format": FORMAT, "options": options.deciding}) + "\n")
    job = Job("run", case_from_tables(task.tables), options.threads, None, None, shared={})
    with open_folder(folder, job.case, False, options.figures, None) as opened:
        guarded = replace(opened, guard=partial(require_held, task.lease))
        return job.run(guarded, options.backend, options.budget, guide=options.guide)


def _lack_of_space(error: BaseException | None) -> str | None:
    """The system's words for it, if a full disk or quota is behind this error."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return error.strerror
    return None if error is None else _lack_of_space(error.__context__)
