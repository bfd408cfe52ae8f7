"""`crosscheck simulate`."""

import argparse

from crosscheck.cli import options
from crosscheck.parallel.launch import Comm

SUMMARY = "Monte Carlo alone"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--law",
        choices=("exact", "chain"),
        default="exact",
        help="exact: the SDE's own E f(Y) at the arrivals (default); chain: the paper's plain chain",
    )
    options.add_budget(parser)
    options.add_case_arguments(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.api import simulate

    label = "simulate" if args.law == "exact" else args.law
    return options.deliver(args, comm, simulate, label, law=args.law, budget=args.budget)
