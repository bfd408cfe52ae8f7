"""The pages of a stored batch, made again from its records."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from crosscheck.batch.store import FORMAT, PAGE, RECORD, hold_folder, stored_record
from crosscheck.batch.summary import BatchSummary
from crosscheck.batch.views import write_summary
from crosscheck.rendering.output import write_report
from crosscheck.results import records
from crosscheck.results.result import load_result
from levysde import CaseError
from levysde.errors import error_prefix
from levysde.support.text import printable


def load_summary(folder: Path) -> BatchSummary:
    advice = "Run the batch again, which keeps the finished jobs."
    with error_prefix(f"{printable(str(folder / RECORD))} "):
        return records.load(BatchSummary, stored_record(folder), "batch", FORMAT, _require_beside, advice)


def _require_beside(summary: BatchSummary) -> None:
    if not summary.jobs or any(Path(job.name).name != job.name or job.name == ".." for job in summary.jobs):
        raise CaseError("its jobs must be folders beside it")


def rebuild(folder: Path, figures: Sequence[str]) -> Path:
    """Write each finished job's report and the summaries, and return the summary page's path."""
    with hold_folder(folder) as lease:
        summary = load_summary(folder)
        for job in summary.jobs:
            if job.row is not None:
                write_report(folder / job.name, load_result(folder / job.name), figures)
        jobs = tuple(replace(job, has_report=job.row is not None) for job in summary.jobs)
        write_summary(replace(summary, jobs=jobs), folder, lease.file)
    return folder / PAGE
