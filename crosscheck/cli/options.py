"""What the commands that take a case have in common: their options, and how they deliver a result."""

from __future__ import annotations

import argparse
import gc
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crosscheck.rendering.streams import emit, output_reserved, progress_display

if TYPE_CHECKING:
    from crosscheck.results.result import Result
    from levysde.support.ranks import Comm

_OVERRIDES = ("steps", "paths", "seed", "tolerance", "confidence", "compare_at", "limit")
_RESULTS = Path("results")


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def add_figures(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--figures",
        type=_words,
        default=["svg"],
        metavar="FORMATS",
        help="formats of the saved figures, out of svg,pdf,png (default: svg)",
    )


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend", choices=("dolfinx", "scipy"), help="Rothe's back end (default: the best here)"
    )


def add_budget(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--budget", metavar="STEPS", help="the most steps of the chain that Monte Carlo may spend"
    )


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    """Numbers are left as text, for the case to check as it checks those in a file."""
    parser.add_argument(
        "case", metavar="CASE", help="a case file, or a result.json whose case is to be run again"
    )
    parser.add_argument("--threads", metavar="N", help="default: every core, or one per MPI rank")
    check = parser.add_argument_group("in place of the case file's values")
    check.add_argument("--steps", metavar="N", help="the number of steps n")
    check.add_argument("--paths", metavar="N", help="paths on the coarsest level, such as 1e6")
    check.add_argument("--seed", metavar="N", help="the seed of the random numbers")
    check.add_argument("--tolerance", metavar="E", help="the absolute tolerance")
    check.add_argument("--confidence", metavar="P", help="the confidence for the whole table, such as 0.99")
    check.add_argument("--compare-at", type=_words, metavar="I,J", help="the steps to report")
    check.add_argument("--limit", action=argparse.BooleanOptionalAction, help="also give E f(Y_T)")
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="DIR", help="the result's folder (default: one under results/)")
    output.add_argument(
        "--overwrite", action="store_true", help="replace the result of a different case in DIR"
    )
    output.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    output.add_argument(
        "--no-report", dest="report", action="store_false", help="leave out the page and figures"
    )
    add_figures(output)


def _collect_seldom() -> None:
    """A short job would spend much of its time searching freshly imported modules for garbage."""
    gc.set_threshold(50_000)


def deliver(
    args: argparse.Namespace,
    comm: Comm,
    call: Callable[..., Result],
    label: str,
    previews: bool = False,
    **options: Any,
) -> int:
    """Make the Python call that a command stands for, print its result, and return the exit status.

    A call that `previews` has values to show before it ends.
    """
    _collect_seldom()
    from crosscheck.results.folder import REPORT
    from crosscheck.results.result import FILE_NAME
    from crosscheck.results.source import Source
    from levysde.support import ranks
    from levysde.support.text import printable

    overrides = {key: value for key in _OVERRIDES if (value := getattr(args, key)) is not None}
    source = ranks.on_all(comm, lambda: Source.read(args.case, overrides))
    out = Path(
        args.out or _RESULTS / f"{Path(args.case).stem[:40]}-{label[:40]}-{source.case.fingerprint()[:6]}"
    )
    out = ranks.on_root(comm, lambda: out)  # the default has the name of the file, which ranks need not share
    with output_reserved(), progress_display(comm) as progress:
        if previews and progress:
            options["preview"] = progress.preview
        result = call(
            source,
            out=out,
            overwrite=args.overwrite,
            report=args.report,
            figures=args.figures,
            threads=args.threads,
            comm=comm,
            progress=progress,
            **options,
        )
    if ranks.rank(comm) == 0:
        if args.json:
            emit(result.to_json())
        else:
            from crosscheck.rendering.terminal import result_text

            written = f"Report: {out / REPORT}" if args.report else f"Result: {out / FILE_NAME}"
            emit(f"{result_text(result, styled=True)}{printable(written)}\n")
    return result.exit_status
