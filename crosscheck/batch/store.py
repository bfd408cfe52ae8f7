"""The folder of a batch, which one batch at a time may write to."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fcntl import LOCK_NB, LOCK_SH
from pathlib import Path

from crosscheck.batch.lease import LEASES, Lease, flock
from crosscheck.results import records
from crosscheck.results.folder import FIGURES, claim_folder
from crosscheck.results.result import FILE_NAME
from levysde.errors import CaseError, SetupError
from levysde.support.text import printable

FORMAT = 1
RECORD, CSV, PAGE, JUNIT = "batch.json", "summary.csv", "summary.html", "junit.xml"

_LOCK = ".lock"  # batches of the first release take no lease, and hold this file's exclusive lock instead


@contextmanager
def hold_folder(folder: Path, team: str | None = None) -> Iterator[Lease]:
    """Hold the folder, alone or with a team. Whoever has it alone clears away what the dead have left."""
    claim_folder(folder, (CSV, PAGE, JUNIT, FILE_NAME, RECORD), None, lambda taken: _obstacle(folder, taken))
    name, lease = printable(str(folder)), Lease(folder, team)
    with ExitStack() as held:
        try:
            if flock(held.enter_context((folder / _LOCK).open("a+b")), LOCK_SH | LOCK_NB) is False:
                raise SetupError(
                    f"{name} is in use by another batch. Wait for that to end, or choose another --out."
                )
            held.enter_context(lease.held())
        except OSError as error:
            raise SetupError(
                f"{name} cannot be held against other batches: {error.strerror}. Choose another --out."
            ) from None
        if team is None:
            _clear_up(folder)
        yield lease
    if team is not None:
        with suppress(SetupError, OSError), Lease(folder, None).held(grace=0):  # if this task is the last
            _clear_up(folder)


def _clear_up(folder: Path) -> None:
    remove_partial_files(folder)
    for claims in (folder / LEASES).glob("*/"):
        shutil.rmtree(claims, ignore_errors=True)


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
