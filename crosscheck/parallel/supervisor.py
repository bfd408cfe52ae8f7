"""A parent process that answers for the exit status of the command, which runs in its child.

Libraries end a process on their own, out of Python's reach: Open MPI that cannot start, and OpenBLAS without
memory, both exit with 1, which here means "refuted". So the child declares the status that it means, and any
other ending is reported as a failure. Nothing heavy is imported, so the parent costs a few megabytes.
"""

import mmap
import os
import signal
import sys
import time
from contextlib import suppress
from typing import NoReturn

from crosscheck.results.status import BAD_INPUT, FAILED

_PR_SET_PDEATHSIG = 1
_CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGFPE, signal.SIGABRT)
_ECHO = 0.3  # seconds within which a signal that is sent to both processes has reached both

_declaration = mmap.mmap(-1, mmap.PAGESIZE)  # shared with the parent: "STATUS MESSAGE", or zeros


def say(message: str) -> None:
    """Write a line to standard error, in one piece. The exit status stands even if that is closed."""
    with suppress(OSError, AttributeError):
        sys.stderr.write(message.rstrip("\n") + "\n" if message else "")
        sys.stderr.flush()


def declare(status: int | None, message: str = "") -> None:
    """If this process ends from now on, however it does, the command has that status and message."""
    text = b"" if status is None else f"{status} {message}".encode(errors="replace")
    _declaration[:] = text[: len(_declaration)].ljust(len(_declaration), b"\0")


def supervise() -> None:
    """Return in a child, which dies with this process. Only Linux can arrange that: elsewhere just return."""
    if sys.platform != "linux":
        return
    import ctypes

    parent = os.getpid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it is ignored, the system discards the child's status
    try:
        child = os.fork()
    except OSError:
        return
    interruptible = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if child:
        signal.signal(signal.SIGINT, lambda number, _: os.kill(child, number))
        os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        _conclude(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(FAILED)
    if interruptible:
        _count_interrupts_once()


def _count_interrupts_once() -> None:
    """Ctrl-C reaches the child twice: from the terminal, and passed on by the parent."""
    last = -_ECHO

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > _ECHO:
            last = time.monotonic()
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)


def _conclude(code: int) -> NoReturn:
    """`code` is the child's exit status, or minus the signal that ended it."""
    declared, _, message = _declaration[:].rstrip(b"\0").decode(errors="replace").partition(" ")
    if declared:
        status = int(declared)
    elif code >= 0:
        status = BAD_INPUT
        message = (
            f"crosscheck: a library ended the process with status {code}, which is no finding about the "
            "case. Most often MPI could not start or memory ran out: see any message above, and "
            "`crosscheck doctor`."
        )
    elif -code in (*_CRASHES, signal.SIGKILL):
        time.sleep(_ECHO)  # whoever kills the whole job kills this process too, and gives their own reason
        status, message = FAILED, f"crosscheck: the process {cause_of_death(code)}"
    else:
        signal.signal(-code, signal.SIG_DFL)
        signal.raise_signal(-code)
        status = 128 - code  # as a shell has it, for the first process of a container, which survives that
    say(message)
    os._exit(status)


def cause_of_death(code: int) -> str:
    """The end of a sentence about a process that left no result."""
    if code >= 0:
        return f"exited with status {code} before it had a result."
    hint = ", as happens when memory runs out" if code == -signal.SIGKILL else ""
    return f"was ended by signal {-code} ({signal.strsignal(-code)}){hint}."
