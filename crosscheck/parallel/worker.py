"""A child process that runs jobs one after another, so that a crash costs one job and no more.

A segmentation fault or the out-of-memory killer in an MPI rank would end every rank. So ranks only
pass jobs on. The child is kept between jobs, with its imports and compiled kernels.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, BinaryIO, TypeAlias

from crosscheck.parallel.supervisor import cause_of_death
from crosscheck.parallel.tasks import solitary_environment
from levysde.errors import SetupError, out_of_memory

Call: TypeAlias = Callable[[], Any]  # must be picklable, and so must its result

_CALLS_IN_A_LIFE = 2000  # compiled kernels are never unloaded, so the child is renewed now and then
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from crosscheck.parallel.worker import serve; serve()"


class Crash(Exception):
    """A call raised an exception or ended its process. The arguments are the cause and any traceback."""

    def __str__(self) -> str:
        return str(self.args[1] or self.args[0])


class Worker:
    """The parent's handle on the child, which is started when there is a job for it."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._calls = 0
        self._dismissed = False
        self._input = threading.Lock()

    def run(self, call: Call) -> Any:
        try:
            reply = pickle.load(self._send(call))
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise Crash(f"the job's process {cause_of_death(self.join())}", "") from None
        self._calls += 1
        if isinstance(reply, Crash):
            self.join()  # a defect may have left anything behind
            raise reply
        if self._calls == _CALLS_IN_A_LIFE:
            self.join()
        return reply

    def dismiss(self) -> None:
        """From any thread: have the child end, in the middle of a job if need be, and start no other."""
        self._dismissed = True
        self._hang_up()

    def join(self) -> int:
        """End the child, and return its exit status."""
        self._hang_up()
        child, self._child, self._calls = self._child, None, 0
        if child is None:
            return 0
        with child:
            return child.wait()

    def _hang_up(self) -> None:
        with self._input, suppress(BrokenPipeError):
            if (child := self._child) and child.stdin:
                child.stdin.close()

    def _send(self, call: Call) -> BinaryIO:
        with self._input:
            if self._dismissed:
                raise InterruptedError
            child = self._child = self._child or _spawn()
            assert child.stdin is not None
            child.stdin.write(pickle.dumps(pickle.dumps(call)))  # opened later, by the main thread
            child.stdin.flush()
            return child.stdout  # type: ignore[return-value]


def _spawn() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", _PROGRAM, *map(str, sys.path)]
    try:
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=solitary_environment()
        )
    except OSError as error:
        raise SetupError(
            f"a process for the jobs cannot be started: {error.strerror}. Ask for fewer threads."
        ) from None


def serve() -> None:
    """The child: calls from standard input, their results to standard output, until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interrupt means
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get among the replies
    calls: SimpleQueue[bytes | None] = SimpleQueue()
    busy = threading.Event()
    threading.Thread(target=_listen, args=(requests, calls, busy), daemon=True).start()
    modules = 0
    while call := calls.get():
        try:
            reply = pickle.loads(call)()
        except MemoryError as error:
            reply = Crash(out_of_memory(error), "")
        except Exception as error:
            reply = Crash("".join(traceback.format_exception_only(error)).strip(), traceback.format_exc())
        busy.clear()
        try:
            replies.write(pickle.dumps(reply))
            replies.flush()
        except BrokenPipeError:
            os._exit(1)
        # A mesh in a reference cycle holds MPI communicators, of which there may be only about 2,000.
        gc.collect()
        if len(sys.modules) > modules:  # what imports make lasts, and need not be searched again
            modules = len(sys.modules)
            gc.freeze()
    gc.unfreeze()  # or Basix would report its frozen objects as leaked


def _listen(requests: BinaryIO, calls: SimpleQueue[bytes | None], busy: threading.Event) -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            call = pickle.load(requests)
            busy.set()
            calls.put(call)
    if busy.is_set():  # the parent is dead or giving up, and another batch may soon own the folder
        os._exit(1)
    calls.put(None)
