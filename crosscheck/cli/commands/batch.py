"""`crosscheck batch`."""

import argparse
from pathlib import Path

from crosscheck.cli import options
from crosscheck.cli.streams import emit
from crosscheck.parallel.launch import Comm

SUMMARY = "run many cases and parameter sweeps; resumes when run again"

_OVERRIDES = {"steps": "N", "paths": "N", "seed": "N", "tolerance": "E", "confidence": "P"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY.toml", help="the cases, and the keys to sweep over")
    parser.add_argument(
        "--study-confidence", metavar="P", help="make all verdicts hold at once at this confidence"
    )
    parser.add_argument(
        "--threads", metavar="N", help="the cores to use (default: all); under MPI, each job's (default: 1)"
    )
    options.add_guide(parser)
    options.add_backend(parser)
    options.add_budget(parser)
    check = parser.add_argument_group("in place of each case file's values")
    options.add_set(check)
    for key, metavar in _OVERRIDES.items():
        check.add_argument(f"--{key}", metavar=metavar, help=f"check.{key}")
    output = parser.add_argument_group("output")
    options.add_output(output, "the batch's folder (default: results/STUDY-batch)", None, "summary")
    output.add_argument(
        "--no-report",
        dest="report",
        action="store_false",
        help="leave out each job's page and figures; a later run without this adds them",
    )
    options.add_figures(output)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.batch import run_batch
    from crosscheck.batch.store import PAGE
    from crosscheck.batch.views import summary_text
    from levysde.support.text import printable

    out = Path(args.out or Path("results", f"{Path(args.study).stem[:80]}-batch"))
    given = options.given(
        args, "study_confidence", "guide", "backend", "budget", "report", "figures", "threads"
    )
    given |= {"check": options.given(args, *_OVERRIDES), "parameters": dict(args.parameters)}
    summary = options.call(run_batch, args.study, comm, out=out, **given)
    text = f"{summary_text(summary)}Summary: {printable(str(out / PAGE))}\n"
    emit(summary.to_json() if args.json else text, comm)
    return summary.exit_status
