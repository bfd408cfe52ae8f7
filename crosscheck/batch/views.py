"""A batch's summary as a table, a page, a JUnit report and text for the terminal."""

from pathlib import Path
from xml.etree import ElementTree

from crosscheck.batch.lease import require_held
from crosscheck.batch.store import CSV, JUNIT, PAGE, RECORD
from crosscheck.batch.study import job_label
from crosscheck.batch.summary import BatchSummary, JobSummary
from crosscheck.batch.sweep import as_text
from crosscheck.batch.task import ERROR
from crosscheck.rendering.page import render
from crosscheck.rendering.spreadsheet import csv_text
from crosscheck.rendering.table import TONES
from crosscheck.results.folder import REPORT
from crosscheck.results.result import FILE_NAME
from crosscheck.results.wording import counted
from levysde.support.files import write_atomically
from levysde.support.text import printable

_ROW_FIELDS = ("rothe", "montecarlo", "difference", "band")
_JUNIT_TAGS = {"refuted": "failure", "inconclusive": "failure", "failed": "error", "pending": "error"}
_NOT_IN_XML = {0xFFFE: "\\ufffe", 0xFFFF: "\\uffff"}
_MOST_EXPLAINED = 20


def write_summary(summary: BatchSummary, folder: Path, lease: Path) -> None:
    for name, view in ((RECORD, BatchSummary.to_json), (CSV, _table), (JUNIT, _junit), (PAGE, _page)):
        text = view(summary)
        require_held(lease)
        write_atomically(folder / name, text)


def _label(job: JobSummary) -> str:
    return job_label(job.case, job.settings)


def _link(job: JobSummary) -> str:
    """The file that says most about the job, from the batch's folder."""
    if job.verdict == "pending":
        return ""
    return f"{job.name}/{ERROR if job.verdict == 'failed' else REPORT if job.has_report else FILE_NAME}"


def _cell(value: object) -> object:
    return value if type(value) in (int, float) else as_text(value)


def _table(summary: BatchSummary) -> str:
    """Without timings, so that the file is the same however the work was shared out or broken off."""

    def line(job: JobSummary) -> list[object]:
        row = job.row
        place = (
            (row.step or "limit", _cell(row.point if row.point[1:] else row.point[0])) if row else ("", "")
        )
        numbers = (getattr(row, name, None) for name in _ROW_FIELDS)
        given = (job.name, job.case, job.title, *map(_cell, job.settings.values()))
        return [*given, job.verdict, job.confidence, job.tolerance, *place, *numbers, _link(job), job.message]

    swept = summary.jobs[0].settings
    found = ("verdict", "confidence", "tolerance", "step", "point", *_ROW_FIELDS, "report", "message")
    return csv_text(["job", "case", "case_title", *swept, *found], map(line, summary.jobs))


def _junit(summary: BatchSummary) -> str:
    """Only a confirmed job passes, so that a batch that was cut short does not look green."""

    def element(parent: ElementTree.Element | None, tag: str, **values: object) -> ElementTree.Element:
        text = {key: printable(str(value)).translate(_NOT_IN_XML) for key, value in values.items()}
        return ElementTree.Element(tag, text) if parent is None else ElementTree.SubElement(parent, tag, text)

    tags = [_JUNIT_TAGS.get(job.verdict) for job in summary.jobs]
    totals = {
        "name": summary.title,
        "tests": len(tags),
        "failures": tags.count("failure"),
        "errors": tags.count("error"),
        "time": f"{sum(job.seconds for job in summary.jobs):.3f}",
    }
    root = element(None, "testsuites", **totals)
    suite = element(root, "testsuite", **totals, skipped=0, timestamp=summary.created)
    for job, tag in zip(summary.jobs, tags, strict=True):
        test = element(suite, "testcase", classname=job.case, name=job.name, time=f"{job.seconds:.3f}")
        if tag:
            problem = element(test, tag, type=job.verdict, message=job.message or "not run yet")
            problem.text = f"{_label(job)}\n{_link(job)}".translate(_NOT_IN_XML)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


def _page(summary: BatchSummary) -> str:
    tones = TONES | {"failed": "bad", "pending": "plain"}
    return render(
        "crosscheck.batch",
        "summary.html",
        batch=summary,
        tone=tones[next(verdict for verdict, count in summary.counts.items() if count)],
        tones=tones,
        label=_label,
        link=_link,
        as_text=as_text,
        most_explained=_MOST_EXPLAINED,
        files=(CSV, JUNIT, RECORD),
    )


def summary_text(summary: BatchSummary) -> str:
    """The jobs that need attention, and then the whole."""
    notable = summary.notable
    lines = [
        f"{_label(job)}\n  {'Failed: ' if job.verdict == 'failed' else ''}{printable(job.message)}"
        for job in notable[:_MOST_EXPLAINED]
    ]
    if len(notable) > _MOST_EXPLAINED:
        lines.append(f"and {len(notable) - _MOST_EXPLAINED:,} more; {CSV} has them all.")
    lines += [summary.summary, *(f"- {sentence}" for sentence in summary.explanation)]
    if summary.kept:
        lines.append(f"- {counted(summary.kept, 'job')} kept from an earlier run.")
    if summary.outdated:
        lines.append(
            f"- {counted(summary.outdated, 'job')} done again, for a changed input or a damaged result."
        )
    return "\n".join(lines) + "\n"
