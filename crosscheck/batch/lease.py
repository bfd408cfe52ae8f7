"""Leases, by which one batch at a time holds a folder, on file systems with locks and without.

`flock` alone will not do: a cluster's file system may lack it, or grant it to every node at once. So a batch
puts a file of its own into the folder, and changes it every few seconds. It holds the folder if it then finds
no rival's file. Of two batches that start together, at least one sees the other.

A lease is removed by whoever finds its batch dead. On the batch's own machine its `flock` tells that at once,
and elsewhere its silence does. No clocks are compared. A batch that was only suspended finds its lease gone,
and stops.
"""

import fcntl
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from levysde.errors import SetupError
from levysde.support.text import printable

LEASES = ".running"  # inside the batch's folder, for as long as that is held

BEAT = 2.0  # seconds between the changes to a lease
SILENCE = 10 * BEAT  # after which its batch counts as dead: a busy file server may delay several beats
_GRACE = 3.0  # seconds, enough for a batch that was just killed to be gone
_POLL = 0.2  # mean seconds between looks, drawn at random so that rivals fall out of step


def flock(file: IO[bytes], operation: int) -> bool | None:
    """Whether the lock was granted; None on a file system without locks."""
    try:
        fcntl.flock(file, operation)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _machine() -> bytes:
    """What two processes share only if one kernel grants their locks."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return os.fsencode(socket.gethostname()) + b" " + (boot.read_bytes().strip() if boot.exists() else b"")


def require_held(lease: Path) -> None:
    """Raise a `SetupError` if this lease is gone. Opening a file makes NFS ask its server."""
    try:
        lease.open("rb").close()
    except OSError:
        raise SetupError(
            f"this batch has lost its hold on {printable(str(lease.parents[1]))}, as happens after "
            f"{SILENCE:.0f} s without a sign of life, so it has stopped. Finished jobs are kept. "
            "Run the same command again."
        ) from None


class Lease:
    """One batch's lease. Batches of one `team` are no rivals, and hold the folder together."""

    def __init__(self, folder: Path, team: str | None) -> None:
        token = secrets.token_hex(8)
        self._folder, self.team = folder, team or token
        self.file = folder.absolute() / LEASES / f"{self.team}.{token}.lease"
        self._seen: dict[Path, tuple[bytes, float]] = {}  # the others' texts, and for how long unchanged
        self._surveyed = time.monotonic()

    @contextmanager
    def held(self, grace: float = _GRACE) -> Iterator[None]:
        """Wait until each rival is gone, or raise a `SetupError` if one is alive after `grace` seconds."""
        deadline = time.monotonic() + grace
        while True:
            rivals = self._rivals()
            if not rivals:
                with self._announced():
                    if not self._rivals():
                        yield
                        return
            for rival, lively in rivals.items():
                if lively and time.monotonic() > deadline:
                    raise self._refusal(rival)
            time.sleep(random.SystemRandom().uniform(0, 2 * _POLL))

    def survey(self) -> dict[Path, bool]:
        """Remove the leases of dead batches. Return the rest, each with whether it shows life just now."""
        now = time.monotonic()
        watched = min(now - self._surveyed, 2 * BEAT)  # in a longer gap the file system may have stood still
        self._surveyed, others = now, {}
        for file in set(self.file.parent.glob("*.lease")) - {self.file}:
            text, locked = _read(file)
            before, silence = self._seen.get(file, (None, 0.0))
            silence = silence + watched if text == before and not locked else 0.0
            self._seen[file] = text, silence
            if silence > SILENCE or (locked is False and text.endswith(b"\n" + _machine())):
                file.unlink(missing_ok=True)
            else:
                others[file] = bool(locked) or before not in (None, text)
        return others

    def _rivals(self) -> dict[Path, bool]:
        return {file: lively for file, lively in self.survey().items() if not file.match(f"{self.team}.*")}

    def _refusal(self, rival: Path) -> SetupError:
        holder = b"".join(self._seen[rival][0].split(b"\n")[1:2]).decode(errors="replace")
        return SetupError(
            f"{printable(str(self._folder))} is in use by another batch ({printable(holder)}, by its file "
            f"{LEASES}/{printable(rival.name)}). Wait for that to end, or choose another --out."
        )

    @contextmanager
    def _announced(self) -> Iterator[None]:
        """The file's lines are a count of beats, the holder in words, and the machine if it has locks."""
        with ExitStack() as undo:
            undo.callback(self._withdraw)
            file = undo.enter_context(self._create())
            holder = os.fsencode(f"process {os.getpid()} on {socket.gethostname()}")
            locked = flock(file, fcntl.LOCK_EX) and _read(self.file)[1]
            file.write(b"\n".join([_count(0), holder, _machine() if locked else b""]))
            ended = threading.Event()
            heart = threading.Thread(target=_beat, args=(file, ended), daemon=True)
            heart.start()
            undo.callback(heart.join)
            undo.callback(ended.set)
            yield

    def _create(self) -> IO[bytes]:
        while True:
            with suppress(FileExistsError):
                self.file.parent.mkdir()
            try:
                return self.file.open("xb", buffering=0)
            except FileNotFoundError:
                if self.file.parent.is_symlink():  # otherwise a batch that left has just removed the folder
                    raise

    def _withdraw(self) -> None:
        with suppress(OSError):
            self.file.unlink()
            self.file.parent.rmdir()


def _read(lease: Path) -> tuple[bytes, bool | None]:
    """Its text, and whether it is locked, if that can be told. A lease is locked before it gets any text."""
    try:
        with lease.open("rb") as file:
            text, granted = file.read(), flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return b"", None
    return text, None if granted is None else not granted


def _count(beats: int) -> bytes:
    return b"%012d" % beats


def _beat(file: IO[bytes], ended: threading.Event) -> None:
    """Writing to the open file needs no new space, and cannot bring back a lease that was removed."""
    beats = 0
    while not ended.wait(BEAT):
        beats += 1
        with suppress(OSError):
            os.pwrite(file.fileno(), _count(beats), 0)
            os.fsync(file.fileno())
