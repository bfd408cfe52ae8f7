"""The pages of a stored batch, made again from its records."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from crosscheck.batch.store import PAGE, RECORD, claimed, require_own
from crosscheck.batch.summary import BatchSummary
from crosscheck.batch.views import write_summary
from crosscheck.results import records
from crosscheck.results.folder import write_report
from crosscheck.results.result import load_result
from levysde import CaseError
from levysde.support.text import printable


def load_summary(folder: Path) -> BatchSummary:
    require_own(folder)
    try:
        summary = records.decode(BatchSummary, json.loads((folder / RECORD).read_bytes()))
        if not summary.jobs or any(
            Path(job.name).name != job.name or job.name == ".." for job in summary.jobs
        ):
            raise CaseError("its jobs must be folders beside it")
    except (OSError, ValueError, RecursionError) as error:
        raise CaseError(
            f"{printable(str(folder / RECORD))} has been damaged: {printable(str(error))}. "
            "Run the batch again, which keeps the finished jobs."
        ) from None
    return summary


def rebuild(folder: Path, figures: Sequence[str]) -> Path:
    """Write each finished job's report and the summaries, and return the summary page's path."""
    with claimed(folder):
        summary = load_summary(folder)
        for job in summary.jobs:
            if job.row is not None:
                write_report(folder / job.name, load_result(folder / job.name), figures)
        jobs = tuple(replace(job, has_report=job.row is not None) for job in summary.jobs)
        write_summary(replace(summary, jobs=jobs), folder)
    return folder / PAGE
