"""`crosscheck solve`."""

import argparse

from crosscheck.cli import options
from crosscheck.parallel.launch import Comm

SUMMARY = "Rothe's method alone"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--accuracy",
        metavar="E",
        help="refine until the error estimate is below E (default: "
        "1e-6 of the payoff's scale, 1e-4 for two states, 1e-3 for three)",
    )
    options.add_backend(parser)
    parser.add_argument("--paraview", action="store_true", help="also write the iterates for ParaView")
    options.add_case_arguments(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.api import solve

    return options.deliver(
        args, comm, solve, "solve", **options.given(args, "accuracy", "backend", "paraview")
    )
