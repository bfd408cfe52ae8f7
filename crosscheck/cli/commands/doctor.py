"""`crosscheck doctor`."""

from __future__ import annotations

import argparse
import json
from dataclasses import asdict
from typing import TYPE_CHECKING

from crosscheck.rendering.streams import emit
from crosscheck.results import status

if TYPE_CHECKING:
    from levysde.support.ranks import Comm

SUMMARY = "what is installed, what will be used, and what is wrong"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    """Prints without Rich, since that may be what is missing."""
    from crosscheck.checkup import doctor

    findings = doctor(comm=comm)
    broken = any(finding.state == "broken" for finding in findings)
    if args.json:
        lines = [json.dumps([asdict(finding) for finding in findings], indent=1)]
    else:
        lines = [f"{finding.state:8} {finding.subject:12} {finding.detail}" for finding in findings]
        lines += ["", "Mend what is broken before running a case." if broken else "Ready to run."]
    if comm is None or comm.rank == 0:
        emit("\n".join(lines) + "\n")
    return status.BAD_INPUT if broken else status.DONE
