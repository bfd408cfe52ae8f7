"""`crosscheck audit`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from crosscheck.cli import options
from crosscheck.cli.streams import emit
from crosscheck.parallel.launch import Comm
from crosscheck.results import status

if TYPE_CHECKING:
    from crosscheck.results.source import CaseLike

SUMMARY = "measure how often the verdict errs, and plant faults that it should refute"

_OVERRIDES = ("steps", "paths", "tolerance", "confidence")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subjects",
        nargs="*",
        metavar="CASE",
        help="case files of your own, names from --list, 'rates', 'faults', 'generated', 'general', "
        "'plane', 'cube', or one generated problem as KIND:NUMBER (default: rates and faults)",
    )
    parser.add_argument(
        "--list",
        action="store_true",
        help="list the built-in cases, faults and kinds of problem, and run none",
    )
    parser.add_argument("--seeds", metavar="N", default=1000, help="runs of each case (default: 1000)")
    parser.add_argument(
        "--seed", metavar="N", default=0, help="the first seed, and the first problem's number (default: 0)"
    )
    parser.add_argument("--problems", metavar="N", default=500, help="generated problems (default: 500)")
    parser.add_argument(
        "--threads", metavar="N", help="runs at once (default: every core, or one per MPI rank)"
    )
    out = "a folder for audit.json (default: nothing is written)"
    options.add_output(parser, out, "an earlier audit in DIR", "result")
    check = parser.add_argument_group("in place of the values in your case files")
    options.add_set(check)
    for key in _OVERRIDES:
        check.add_argument(f"--{key}", metavar=key[0].upper(), help=f"as check.{key}")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.audit import audit
    from crosscheck.audit.records import FILE_NAME
    from crosscheck.audit.views import text
    from crosscheck.results.folder import claim_folder
    from levysde.support import ranks
    from levysde.support.files import write_atomically

    if args.list:
        emit(_listing(as_json=args.json), comm)
        return status.DONE
    subjects = ranks.on_all(comm, lambda: _subjects(args))
    if args.out:
        ranks.on_root(
            comm, lambda: claim_folder(Path(args.out), [FILE_NAME], args.overwrite, lambda name: f"an {name}")
        )
    found = options.call(audit, subjects, comm, **options.given(args, "seeds", "seed", "problems", "threads"))
    emit(found.to_json() if args.json else text(found, styled=True), comm)  # first, in case the disk is full
    if args.out:
        ranks.on_root(comm, lambda: write_atomically(Path(args.out, FILE_NAME), found.to_json()))
    return found.exit_status


def _subjects(args: argparse.Namespace) -> list[CaseLike]:
    from crosscheck.results.source import Source
    from levysde import CaseError

    overrides = options.given(args, *_OVERRIDES)
    if not overrides and not args.parameters:
        return args.subjects
    if not args.subjects or any(map(_is_name, args.subjects)):
        raise CaseError(
            f"--{next(iter(overrides), 'set')} applies to case files only. Name some, and nothing else."
        )
    return [Source.read(path, overrides, dict(args.parameters)) for path in args.subjects]


def _is_name(word: str) -> bool:
    return word.replace(":", "_").isidentifier() and not Path(word).exists()


def _listing(*, as_json: bool) -> str:
    import json

    from crosscheck.audit.generated.kinds import SERIES
    from crosscheck.audit.running import ALL_FAULTS, BUILT_IN

    groups = {
        "rates": {name: case.title for name, case in BUILT_IN.items()},
        "faults": {name: fault.description for name, fault in ALL_FAULTS.items()},
    }
    for series, kinds in SERIES.items():
        groups[series] = {kind.__name__: (kind.__doc__ or "").partition("\n")[0] for kind in kinds}
    if as_json:
        return json.dumps(groups, indent=1) + "\n"
    return "".join(
        f"{group}\n" + "".join(f"  {name:<26}{about}\n" for name, about in members.items())
        for group, members in groups.items()
    )
