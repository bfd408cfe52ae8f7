"""`crosscheck report`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from crosscheck.cli import options
from crosscheck.rendering.streams import emit
from crosscheck.results import status

if TYPE_CHECKING:
    from levysde.support.ranks import Comm

SUMMARY = "build the report again from stored results"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="DIR", help="a folder that run, solve, simulate, batch or reproduce wrote"
    )
    parser.add_argument("--out", metavar="DIR", help="write a copy of the result and its report there")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the result of a different case in --out"
    )
    parser.add_argument(
        "--json", action="store_true", help="print the stored result as JSON, and nothing else"
    )
    options.add_figures(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from levysde.support import ranks

    ranks.on_root(comm, lambda: _rebuild(args))
    return status.DONE


def _rebuild(args: argparse.Namespace) -> None:
    from crosscheck.reporting import report, stored
    from levysde.support.text import printable

    page = report(args.folder, out=args.out, overwrite=args.overwrite, figures=args.figures)
    emit(stored(args.folder).to_json() if args.json else f"Report: {printable(str(page))}\n")
