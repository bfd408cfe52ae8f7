"""`report`: the pages of whatever another command has stored."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from crosscheck.batch.rebuilding import load_summary, rebuild
from crosscheck.batch.store import RECORD
from crosscheck.batch.summary import BatchSummary
from crosscheck.paper import reproduction
from crosscheck.paper.reproduction import Reproduction
from crosscheck.results.folder import (
    DEFAULT_FIGURES,
    REPORT,
    Folder,
    figure_formats,
    require_writable,
    write_report,
)
from crosscheck.results.result import Result, load_result, result_file
from levysde import CaseError


def stored(path: str | PathLike[str]) -> Result | Reproduction | BatchSummary:
    """What a folder holds."""
    if Path(path, reproduction.FILE_NAME).exists():
        return Reproduction.load(path)
    return load_summary(Path(path)) if Path(path, RECORD).exists() else load_result(path)


def report(
    result: Result | str | PathLike[str],
    *,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    figures: Sequence[str] = DEFAULT_FIGURES,
) -> Path:
    """Write the report of a result, or of a folder that a command wrote, and return the page's path.

    Nothing is computed again. `out` gets a copy of the result too; without it, a stored result's report
    is rebuilt beside it. `figures` are the formats in which figures are saved: "svg", "pdf", "png".
    """
    formats = figure_formats(figures)
    if isinstance(result, Result):
        if out is None:
            raise CaseError("report needs a folder for a result that is not stored. Give out as well.")
        return _copy(result, Path(out), overwrite, formats)
    match found := stored(result):
        case Reproduction():
            return found.save(result if out is None else out, overwrite=overwrite, figures=formats)
        case BatchSummary():
            if out is not None:
                raise CaseError(
                    "a batch's pages are rebuilt in place. Leave out --out, or copy the folder first."
                )
            return rebuild(Path(result), formats)
        case Result():
            if out is not None:
                return _copy(found, Path(out), overwrite, formats)
            home = result_file(result).parent
            require_writable(home)
            return write_report(home, found, formats)


def _copy(result: Result, out: Path, overwrite: bool, formats: Sequence[str]) -> Path:
    Folder(out, result.fingerprint, overwrite, formats, None).store(result)
    return out / REPORT
