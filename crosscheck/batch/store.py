"""The folder of a batch, which one batch at a time may write to."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from crosscheck.results.folder import FIGURES, require_writable
from crosscheck.results.result import FILE_NAME
from levysde.errors import SetupError
from levysde.support.text import printable

FORMAT = 1
RECORD, CSV, PAGE, JUNIT = "batch.json", "summary.csv", "summary.html", "junit.xml"

_LOCK = ".lock"
_LOCK_WAIT = 3.0  # seconds, enough for a batch that was just killed to be gone


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold the folder. The system releases the lock however the process ends, so it is never stale."""
    from filelock import FileLock, Timeout

    name = printable(str(folder))
    require_writable(folder)
    require_own(folder)
    lock = FileLock(folder / _LOCK, timeout=_LOCK_WAIT)
    try:
        lock.acquire()
    except Timeout:
        raise SetupError(
            f"{name} is in use by another batch. Wait for that to end, or choose another --out."
        ) from None
    except (OSError, NotImplementedError) as error:
        raise SetupError(
            f"{name} cannot be locked against other batches: {error}. Choose another --out."
        ) from None
    try:
        remove_partial_files(folder)
        yield
    finally:
        lock.release()


def require_own(folder: Path) -> None:
    """Refuse a folder that something else wrote, or a later release."""
    name = printable(str(folder))
    # The record is the first file that a batch writes, so it is looked for last.
    taken = [file for file in (CSV, PAGE, JUNIT, FILE_NAME) if os.path.lexists(folder / file)]
    if taken and not (folder / RECORD).exists():
        raise SetupError(f"{name} holds a {taken[0]} that no batch wrote. Move it, or choose another --out.")
    with suppress(OSError, ValueError, LookupError, TypeError):  # a damaged record is made again
        version = json.loads((folder / RECORD).read_bytes())["format"]
        if version > FORMAT:
            raise SetupError(
                f"{name} has batch format {version}, and this release reads up to {FORMAT}. "
                "Upgrade levy-crosscheck, or choose another --out."
            )


def remove_partial_files(folder: Path) -> None:
    """Clear away what a process left that was killed while it wrote."""
    for place in (folder, folder / FIGURES):
        for partial in place.glob(".*.partial"):
            with suppress(OSError):
                partial.unlink()
