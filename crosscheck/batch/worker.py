"""A child process that runs jobs one after another, so that a crash costs one job and no more.

A segmentation fault or the out-of-memory killer in an MPI rank would end every rank. So ranks only
pass jobs on. The child is kept between jobs, with its imports and compiled kernels.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from queue import SimpleQueue
from typing import BinaryIO

from crosscheck.batch.task import Outcome, Task, perform
from crosscheck.launch import solitary_environment
from levysde.errors import SetupError

_JOBS_IN_A_LIFE = 2000  # compiled kernels are never unloaded, so the child is renewed now and then
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from crosscheck.batch.worker import serve; serve()"


class Worker:
    """The parent's handle on the child, which is started when there is a job for it."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._jobs = 0
        self._dismissed = False
        self._input = threading.Lock()

    def run(self, task: Task) -> Outcome:
        started = time.monotonic()
        try:
            outcome: Outcome = pickle.load(self._send(task))
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            cause = _cause_of_death(self.join())
            return Outcome(verdict="failed", seconds=time.monotonic() - started, message=cause, crashed=True)
        self._jobs += 1
        if outcome.crashed or self._jobs == _JOBS_IN_A_LIFE:  # a defect may have left anything behind
            self.join()
        return outcome

    def dismiss(self) -> None:
        """From any thread: have the child end, in the middle of a job if need be, and start no other."""
        self._dismissed = True
        self._hang_up()

    def join(self) -> int:
        """End the child, and return its exit status."""
        self._hang_up()
        child, self._child, self._jobs = self._child, None, 0
        if child is None:
            return 0
        with child:
            return child.wait()

    def _hang_up(self) -> None:
        with self._input, suppress(BrokenPipeError):
            if (child := self._child) and child.stdin:
                child.stdin.close()

    def _send(self, task: Task) -> BinaryIO:
        with self._input:
            if self._dismissed:
                raise InterruptedError
            child = self._child = self._child or _spawn()
            assert child.stdin is not None
            child.stdin.write(pickle.dumps(task))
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


def _cause_of_death(status: int) -> str:
    if status >= 0:
        return f"the job's process exited with status {status} before it had a result."
    hint = ", as happens when memory runs out" if status == -signal.SIGKILL else ""
    return f"the job's process was ended by signal {-status} ({signal.strsignal(-status)}){hint}."


def serve() -> None:
    """The child: tasks from standard input, outcomes to standard output, until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interrupt means
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get among the replies
    tasks: SimpleQueue[Task | None] = SimpleQueue()
    busy = threading.Event()
    threading.Thread(target=_listen, args=(requests, tasks, busy), daemon=True).start()
    while task := tasks.get():
        outcome = perform(task)
        busy.clear()
        try:
            replies.write(pickle.dumps(outcome))
            replies.flush()
        except BrokenPipeError:
            os._exit(1)


def _listen(requests: BinaryIO, tasks: SimpleQueue[Task | None], busy: threading.Event) -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            task = pickle.load(requests)
            busy.set()
            tasks.put(task)
    if busy.is_set():  # the parent is dead or giving up, and another batch may soon own the folder
        os._exit(1)
    tasks.put(None)
