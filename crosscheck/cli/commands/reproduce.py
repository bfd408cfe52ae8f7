"""`crosscheck reproduce`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from crosscheck.cli import options
from crosscheck.rendering.streams import emit, output_reserved, progress_display
from crosscheck.results import status

if TYPE_CHECKING:
    from levysde.support.ranks import Comm

SUMMARY = "measure the claims of the Euler-Poisson paper"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="the studies to run (default: all)")
    parser.add_argument("--list", action="store_true", help="list the studies, and run none")
    parser.add_argument(
        "--effort",
        choices=("quick", "standard", "full"),
        default="standard",
        help="full takes ten times the paths; quick takes a quarter, and may leave a finding open",
    )
    parser.add_argument(
        "--full", dest="effort", action="store_const", const="full", help="the same as --effort full"
    )
    parser.add_argument("--seed", metavar="N", default=0, help="the seed of the random numbers (default: 0)")
    parser.add_argument("--threads", metavar="N", help="default: every core, or one per MPI rank")
    parser.add_argument("--out", metavar="DIR", help="the report's folder (default: one under results/)")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace another result, or a larger run, in DIR"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    options.add_figures(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.paper.running import chosen, reproduce
    from crosscheck.results.folder import REPORT
    from levysde.support import ranks
    from levysde.support.text import printable

    names, first = chosen(args.studies), ranks.rank(comm) == 0
    if args.list:
        emit(_listing(names, as_json=args.json) if first else "")
        return status.DONE
    label = ["paper", *(names if args.studies else ()), *([args.effort] if args.effort != "standard" else ())]
    out = Path(args.out or Path("results", "-".join(label)))
    with output_reserved(), progress_display(comm) as progress:
        reproduction = reproduce(
            names,
            effort=args.effort,
            seed=args.seed,
            out=out,
            overwrite=args.overwrite,
            figures=args.figures,
            threads=args.threads,
            comm=comm,
            progress=progress,
        )
    if first:
        from crosscheck.paper.views import text

        emit(
            reproduction.to_json()
            if args.json
            else f"{text(reproduction)}Report: {printable(str(out / REPORT))}\n"
        )
    return reproduction.exit_status


def _listing(names: tuple[str, ...], *, as_json: bool) -> str:
    import json

    from crosscheck.paper.studies import SUBJECTS

    if as_json:
        return json.dumps({name: SUBJECTS[name] for name in names}, indent=1) + "\n"
    return "".join(f"{name:<17}{SUBJECTS[name]}\n" for name in names)
