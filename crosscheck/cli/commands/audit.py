"""`crosscheck audit`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from crosscheck.rendering.streams import emit, output_reserved, progress_display
from crosscheck.results import status

if TYPE_CHECKING:
    from crosscheck.results.source import CaseLike
    from levysde.support.ranks import Comm

SUMMARY = "measure how often the verdict errs, and plant faults that it should refute"

_OVERRIDES = ("steps", "paths", "tolerance", "confidence")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subjects",
        nargs="*",
        metavar="CASE",
        help="case files of your own, names from --list, 'rates', 'faults', 'generated', or one generated "
        "problem as KIND:NUMBER (default: rates and faults)",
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
    parser.add_argument("--out", metavar="DIR", help="a folder for audit.json (default: nothing is written)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier audit in DIR")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    check = parser.add_argument_group("in place of the values in your case files")
    for key in _OVERRIDES:
        check.add_argument(f"--{key}", metavar=key[0].upper(), help=f"as check.{key}")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    from crosscheck.audit import audit
    from crosscheck.audit.records import FILE_NAME
    from crosscheck.audit.views import text
    from levysde.support import ranks
    from levysde.support.files import write_atomically

    first = ranks.rank(comm) == 0
    if args.list:
        emit(_listing(as_json=args.json) if first else "")
        return status.DONE
    subjects = ranks.on_all(comm, lambda: _subjects(args))
    if args.out:
        ranks.on_root(comm, lambda: _claim(Path(args.out, FILE_NAME), overwrite=args.overwrite))
    with output_reserved(), progress_display(comm) as progress:
        found = audit(
            subjects,
            seeds=args.seeds,
            seed=args.seed,
            problems=args.problems,
            threads=args.threads,
            comm=comm,
            progress=progress,
        )
    if first:  # printed before it is saved, so that a full disk loses nothing
        emit(found.to_json() if args.json else text(found, styled=True))
    if args.out:
        ranks.on_root(comm, lambda: write_atomically(Path(args.out, FILE_NAME), found.to_json()))
    return found.exit_status


def _subjects(args: argparse.Namespace) -> list[CaseLike]:
    from crosscheck.results.source import Source
    from levysde import CaseError

    overrides = {key: value for key in _OVERRIDES if (value := getattr(args, key)) is not None}
    if not overrides:
        return args.subjects
    if not args.subjects or any(map(_is_name, args.subjects)):
        raise CaseError(f"--{next(iter(overrides))} applies to case files only. Name some, and nothing else.")
    return [Source.read(path, overrides) for path in args.subjects]


def _is_name(word: str) -> bool:
    return word.replace(":", "_").isidentifier() and not Path(word).exists()


def _claim(path: Path, *, overwrite: bool) -> None:
    from crosscheck.results.folder import require_writable
    from levysde import SetupError
    from levysde.support.text import printable

    require_writable(path.parent)
    if path.exists() and not overwrite:
        raise SetupError(f"{printable(str(path))} exists. Choose another --out, or pass --overwrite.")


def _listing(*, as_json: bool) -> str:
    import json

    from crosscheck.audit.cases import CASES
    from crosscheck.audit.faults import FAULTS
    from crosscheck.audit.generated.kinds import KINDS

    groups = {
        "rates": {name: case.title for name, case in CASES.items()},
        "faults": {name: fault.description for name, fault in FAULTS.items()},
        "generated": {name: (kind.__doc__ or "").partition("\n")[0] for name, kind in KINDS.items()},
    }
    if as_json:
        return json.dumps(groups, indent=1) + "\n"
    return "".join(
        f"{group}\n" + "".join(f"  {name:<24}{about}\n" for name, about in members.items())
        for group, members in groups.items()
    )
