"""The folder of a batch, which one batch at a time may write to."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from crosscheck.results import records
from crosscheck.results.folder import FIGURES, claim_folder
from crosscheck.results.result import FILE_NAME
from levysde.errors import CaseError, SetupError
from levysde.support.text import printable

FORMAT = 1
RECORD, CSV, PAGE, JUNIT = "batch.json", "summary.csv", "summary.html", "junit.xml"

_LOCK = ".lock"
_LOCK_WAIT = 3.0  # seconds, enough for a batch that was just killed to be gone


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold the folder. The system releases the lock however the process ends, so it is never stale."""
    from filelock import FileLock, Timeout

    name = printable(str(folder))
    claim_folder(folder, (CSV, PAGE, JUNIT, FILE_NAME, RECORD), None, lambda taken: _obstacle(folder, taken))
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


def _obstacle(folder: Path, taken: str) -> str | None:
    """What something else wrote there. The record is the first file of a batch, so it is looked for last."""
    if not (folder / RECORD).exists():
        return f"a {taken} that no batch wrote"
    stored_record(folder)
    return None


def stored_record(folder: Path) -> bytes:
    """The text of batch.json, which may be damaged, and is then made again. A later release's is refused."""
    try:
        records.parse(text := (folder / RECORD).read_bytes(), "batch", FORMAT)
    except OSError:
        return b""
    except CaseError as later:
        raise SetupError(f"{printable(str(folder))} {later} Or choose another --out.") from None
    return text


def remove_partial_files(folder: Path) -> None:
    """Clear away what a process left that was killed while it wrote."""
    for place in (folder, folder / FIGURES):
        for partial in place.glob(".*.partial"):
            with suppress(OSError):
                partial.unlink()
