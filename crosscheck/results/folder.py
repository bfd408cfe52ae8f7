"""The folder of a result: claimed before the work starts, and written one whole file at a time."""

import errno
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path

from crosscheck.rendering.spreadsheet import table_csv
from crosscheck.results.result import FILE_NAME, Result, load_result
from levysde import Case, CaseError, SetupError
from levysde.support import ranks
from levysde.errors import quote
from levysde.support.files import write_atomically
from levysde.support.ranks import Comm
from levysde.support.text import printable

TABLE, REPORT, FIGURES, CHECKPOINT = "table.csv", "report.html", "figures", "checkpoint.npz"
PARAVIEW = "paraview"
FIGURE_NAMES = ("solution", "differences", "convergence")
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


@dataclass(frozen=True)
class Folder:
    """Where a result goes: nowhere if `path` is None, and without a report if `figures` is None."""

    path: Path | None
    fingerprint: str
    overwrite: bool
    figures: Sequence[str] | None
    comm: Comm

    @property
    def checkpoint(self) -> Path | None:
        return self.path and self.path / CHECKPOINT

    @contextmanager
    def preparing_report(self) -> Iterator[None]:
        """Import the plotting library while the compiler and the compiled paths leave Python idle."""

        def load() -> None:
            if self.path and self.figures is not None and ranks.rank(self.comm) == 0:
                import_module("crosscheck.rendering.document")

        with ThreadPoolExecutor(1) as background:
            background.submit(load)  # if it fails, it fails again where it is needed, with the result saved
            yield

    def store(self, result: Result) -> Result:
        if (path := self.path) is not None:
            ranks.on_root(self.comm, lambda: self._write(path, result))
        return result

    def claim(self, path: Path) -> None:
        """Refuse a folder in which writing would fail, or would destroy something else."""
        require_writable(path)
        taken = [name for name in (FILE_NAME, TABLE, REPORT) if os.path.lexists(path / name)]
        if blocked := [name for name in taken if (path / name).is_dir()]:
            raise SetupError(
                f"{printable(str(path / blocked[0]))} is a folder. Move it, or choose another --out."
            )
        if self.overwrite or not taken:
            return
        try:
            earlier = load_result(path)
        except CaseError:
            holding = f"a {taken[0]} that is not part of a result this release can read"
        else:
            if earlier.fingerprint == self.fingerprint:
                return
            holding = f"the result of a different case ({quote(earlier.title)}, {printable(earlier.created)})"
        raise SetupError(
            f"{printable(str(path))} holds {holding}. Choose another --out, or add --overwrite to replace it."
        )

    def _outdated_views(self, path: Path) -> list[Path]:
        """The files that show the earlier result. ParaView's stay if they are iterates of this same case."""
        figures = [path / FIGURES / f"{name}.{kind}" for name in FIGURE_NAMES for kind in FIGURE_FORMATS]
        series = [*(path / PARAVIEW).glob("u.pvd"), *(path / PARAVIEW).glob("u_[0-9]*.vtr")]
        with suppress(CaseError):
            if series and load_result(path).fingerprint == self.fingerprint:
                series = []
        return [path / REPORT, path / TABLE, *figures, *series]

    def _write(self, path: Path, result: Result) -> None:
        self.claim(path)  # another process may have used the folder meanwhile
        if (path / FILE_NAME).exists():
            for view in self._outdated_views(path):
                with suppress(OSError):
                    view.unlink()
        write_atomically(path / FILE_NAME, result.to_json())
        write_atomically(path / TABLE, table_csv(result))
        if self.figures is not None:
            write_report(path, result, self.figures)


def figure_formats(figures: Sequence[str]) -> tuple[str, ...]:
    chosen = (figures,) if isinstance(figures, str) else tuple(figures)
    if not set(chosen) <= set(FIGURE_FORMATS):
        raise CaseError(f"figures must be among {', '.join(FIGURE_FORMATS)}, not {quote(figures)}.")
    return chosen


@contextmanager
def opened(
    out: str | PathLike[str] | None,
    case: Case,
    overwrite: bool,
    figures: Sequence[str] | None,
    comm: Comm,
    keep: str | PathLike[str] | None = None,
) -> Iterator[Folder]:
    """The claimed folder. `keep` is an input file, which the result must not replace."""
    path = None if out is None else Path(out)
    folder = Folder(
        path, case.fingerprint(), overwrite, None if figures is None else figure_formats(figures), comm
    )
    if path is None:
        yield folder
        return
    if keep is not None and os.path.realpath(keep) == os.path.realpath(path / TABLE):
        raise SetupError(
            f"{printable(str(keep))} would be replaced by the result's own table. Choose another --out."
        )
    new = [part for part in (path, *path.parents) if not os.path.lexists(part)]
    ranks.on_root(comm, lambda: folder.claim(path))
    try:
        yield folder
    finally:
        with suppress(OSError):  # a failure leaves no empty folder behind
            for part in new if ranks.rank(comm) == 0 else ():
                part.rmdir()


def write_report(path: Path, result: Result, figures: Sequence[str]) -> Path:
    """Draw the figures and the page into an existing folder, and return the page's path."""
    from crosscheck.rendering.document import report_page
    from crosscheck.rendering.plots import pictures

    drawn = pictures(result, figures)
    for picture in drawn:
        picture.save(path / FIGURES)
    write_atomically(path / REPORT, report_page(result, drawn))
    return path / REPORT
