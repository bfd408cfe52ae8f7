"""`crosscheck reproduce`."""

import argparse
from pathlib import Path

from crosscheck.cli import options
from crosscheck.cli.streams import emit
from crosscheck.parallel.launch import Comm
from crosscheck.results import status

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
    out = "the report's folder (default: one under results/)"
    options.add_output(parser, out, "another result, or a larger run, in DIR", "result")
    options.add_figures(parser)


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.paper.running import chosen, reproduce
    from crosscheck.results.folder import REPORT
    from levysde.support import ranks
    from levysde.support.text import printable

    names = chosen(args.studies)
    if args.list:
        emit(_listing(names, as_json=args.json), comm)
        return status.DONE
    label = ["paper", *(names if args.studies else ()), *([args.effort] if args.effort != "standard" else ())]
    out = Path(args.out or Path("results", "-".join(label)))
    given = options.given(args, "effort", "seed", "overwrite", "figures", "threads")
    found = options.call(reproduce, names, comm, out=out, **given)
    if ranks.rank(comm) == 0:
        from crosscheck.paper.views import text

        shown = text(found.studies, found.exit_status, found.summary)
        emit(found.to_json() if args.json else f"{shown}Report: {printable(str(out / REPORT))}\n")
    return found.exit_status


def _listing(names: tuple[str, ...], *, as_json: bool) -> str:
    import json

    from crosscheck.paper.studies import SUBJECTS

    if as_json:
        return json.dumps({name: SUBJECTS[name] for name in names}, indent=1) + "\n"
    return "".join(f"{name:<17}{SUBJECTS[name]}\n" for name in names)
