"""`crosscheck doctor`."""

import argparse
import json
from dataclasses import asdict

from crosscheck.cli.streams import emit
from crosscheck.parallel.launch import Comm
from crosscheck.results import status

SUMMARY = "what is installed, what will be used, and what is wrong"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    """Prints without Rich, since that may be what is missing."""
    from crosscheck.cli.diagnosis import doctor

    findings = doctor(comm=comm)
    broken = any(finding.state == "broken" for finding in findings)
    if args.json:
        lines = [json.dumps([asdict(finding) for finding in findings], indent=1)]
    else:
        lines = [f"{finding.state:8} {finding.subject:12} {finding.detail}" for finding in findings]
        lines += ["", "Mend what is broken before running a case." if broken else "Ready to run."]
    emit("\n".join(lines) + "\n", comm)
    return status.BAD_INPUT if broken else status.DONE
