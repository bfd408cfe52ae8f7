"""The folder of a result: claimed before the work starts, and written one whole file at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from os import PathLike
from pathlib import Path

from crosscheck.rendering.spreadsheet import table_csv
from crosscheck.results.folder import (
    CHECKPOINT,
    FIGURES,
    PARAVIEW,
    REPORT,
    TABLE,
    claim_folder,
    figure_formats,
    remove_views,
)
from crosscheck.results.result import FILE_NAME, Result, load_result
from levysde import Case, CaseError, SetupError
from levysde.errors import quote
from levysde.support import ranks
from levysde.support.files import write_atomically
from levysde.support.ranks import Comm
from levysde.support.text import printable

_FIGURE_NAMES = ("solution", "differences", "residual", "convergence")


@dataclass(frozen=True)
class Folder:
    """Where a result goes: nowhere if `path` is None, and without a report if `figures` is None.

    `guard` raises an error if the folder may no longer be written to.
    """

    path: Path | None
    fingerprint: str
    overwrite: bool
    figures: Sequence[str] | None
    comm: Comm
    guard: Callable[[], None] = lambda: None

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
        claim_folder(path, (FILE_NAME, TABLE, REPORT), self.overwrite, partial(self._obstacle, path))

    def _obstacle(self, path: Path, taken: str) -> str | None:
        """What the folder holds, unless it is a result of this same case."""
        try:
            earlier = load_result(path)
        except CaseError:
            return f"a {taken} that is not part of a result this release can read"
        if earlier.fingerprint == self.fingerprint:
            return None
        return f"the result of a different case ({quote(earlier.title)}, {printable(earlier.created)})"

    def _write(self, path: Path, result: Result) -> None:
        self.guard()
        self.claim(path)  # another process may have used the folder meanwhile
        if (path / FILE_NAME).exists():
            series = [*(path / PARAVIEW).glob("u.pvd"), *(path / PARAVIEW).glob("u_[0-9]*.vtr")]
            stale = series if series and self._obstacle(path, FILE_NAME) else []  # this case's iterates stay
            remove_views(path, _FIGURE_NAMES, [path / TABLE, *stale])
        write_atomically(path / FILE_NAME, result.to_json())
        write_atomically(path / TABLE, table_csv(result))
        if self.figures is not None:
            write_report(path, result, self.figures)


@contextmanager
def open_folder(
    out: str | PathLike[str] | None,
    case: Case,
    overwrite: bool,
    figures: Sequence[str] | None,
    comm: Comm,
    keep: str | PathLike[str] | None = None,
) -> Iterator[Folder]:
    """The claimed folder. `keep` is an input file, which the result must not replace."""
    path = None if out is None else Path(out)
    formats = None if figures is None else figure_formats(figures)
    folder = Folder(path, case.fingerprint(), overwrite, formats, comm)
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
