"""The folders that commands write to: the names of their files, and the claim that protects what is there."""

import errno
import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from levysde import CaseError, SetupError
from levysde.errors import quote
from levysde.support.text import printable

TABLE, REPORT, FIGURES, CHECKPOINT = "table.csv", "report.html", "figures", "checkpoint.npz"
PARAVIEW = "paraview"

FIGURE_FORMATS = ("svg", "pdf", "png")
DEFAULT_FIGURES = ("svg",)


def require_writable(folder: Path) -> None:
    """Make the folder, and prove that a file can be put in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\n")
    except OSError as error:
        reason = "it is a file, not a folder" if isinstance(error, FileExistsError) else error.strerror
        fix = "Free some space, or choose" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Choose"
        raise SetupError(
            f"{printable(str(folder))} cannot be written: {reason}. {fix} another --out."
        ) from None


def figure_formats(figures: Sequence[str]) -> tuple[str, ...]:
    chosen = (figures,) if isinstance(figures, str) else tuple(figures)
    if not set(chosen) <= set(FIGURE_FORMATS):
        raise CaseError(f"figures must be among {', '.join(FIGURE_FORMATS)}, not {quote(figures)}.")
    return chosen


def claim_folder(
    path: Path, files: Sequence[str], overwrite: bool | None, obstacle: Callable[[str], str | None]
) -> None:
    """Refuse a folder in which writing these files would fail, or would destroy something else.

    If one of them exists, `obstacle` gets its name, and says what would be lost: None if nothing would.
    `overwrite` is None for a command that has no such option.
    """
    require_writable(path)
    taken = [name for name in files if os.path.lexists(path / name)]
    if blocked := [path / name for name in taken if (path / name).is_dir()]:
        raise SetupError(f"{printable(str(blocked[0]))} is a folder. Move it, or choose another --out.")
    if taken and not overwrite and (holding := obstacle(taken[0])):
        other = "move it" if overwrite is None else "add --overwrite to replace it"
        raise SetupError(f"{printable(str(path))} holds {holding}. Choose another --out, or {other}.")


def remove_views(path: Path, figures: Iterable[str], others: Iterable[Path]) -> None:
    """Remove the report, these figures and the other views, so that none outlives its result."""
    drawn = (path / FIGURES / f"{name}.{kind}" for name in figures for kind in FIGURE_FORMATS)
    for view in (path / REPORT, *drawn, *others):
        with suppress(OSError):
            view.unlink()
