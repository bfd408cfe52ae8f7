"""`crosscheck run`."""

import argparse
from pathlib import Path

from crosscheck.cli import options
from crosscheck.parallel.launch import Comm

SUMMARY = "solve a case both ways, and give the verdict and the report"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--against",
        metavar="TABLE.csv",
        help="judge another solver's values (columns step, one for each state, value, "
        "optional error) in place of Rothe's",
    )
    parser.add_argument(
        "--spectral",
        action=argparse.BooleanOptionalAction,
        help="ask the spectral reference too (default: only if the case is not confirmed)",
    )
    options.add_guide(parser)
    options.add_backend(parser)
    options.add_budget(parser)
    options.add_case_arguments(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.api import run

    label = "run" if args.against is None else f"against-{Path(args.against).stem}"
    given = options.given(args, "against", "guide", "spectral", "backend", "budget")
    return options.deliver(args, comm, run, label, previews=True, **given)
