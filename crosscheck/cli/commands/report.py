"""`crosscheck report`."""

import argparse

from crosscheck.cli import options
from crosscheck.cli.streams import emit
from crosscheck.parallel.launch import Comm
from crosscheck.results import status

SUMMARY = "build the report again from stored results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="DIR", help="a folder that run, solve, simulate, batch or reproduce wrote"
    )
    out = "write a copy of the result and its report there"
    options.add_output(parser, out, "the result of a different case in --out", "stored result")
    options.add_figures(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from levysde.support import ranks

    ranks.on_root(comm, lambda: _rebuild(args))
    return status.DONE


def _rebuild(args: argparse.Namespace) -> None:
    from crosscheck.api import report, stored
    from levysde.support.text import printable

    page = report(args.folder, out=args.out, overwrite=args.overwrite, figures=args.figures)
    emit(stored(args.folder).to_json() if args.json else f"Report: {printable(str(page))}\n")
