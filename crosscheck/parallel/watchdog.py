"""Ends a run that has lost a rank. MPI itself would wait for ever for a host that is cut off."""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from crosscheck.parallel import supervisor
from crosscheck.parallel.tasks import this_task
from crosscheck.results.status import FAILED
from levysde.support.text import printable

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm, Request

SILENCE = 60  # seconds after which a rank counts as lost: a node that swaps may stand still for many
_ABORTING = 10  # seconds that MPI_Abort gets, which cannot finish on the host that is cut off
_PARTING = 5.0  # seconds that a rank which fails waits for the others to leave the ring
_POLLING = 0.02  # seconds between looks at a request


@contextmanager
def watching(comm: "Intracomm") -> Iterator[None]:
    """Meanwhile each rank sends beats to the next in a ring, and ends the run if that stops taking them.

    The beats come from a thread, so this is only for ranks that leave their computing to a child.
    """
    from mpi4py import MPI

    if MPI.Query_thread() != MPI.THREAD_MULTIPLE:
        yield
        return
    ring = _Ring(comm)
    thread = threading.Thread(target=ring.watch, daemon=True)
    thread.start()
    patience: float | None = _PARTING
    try:
        yield
        patience = None
    finally:
        ring.leaving.set()
        thread.join(patience)


class _Ring:
    def __init__(self, comm: "Intracomm") -> None:
        self._comm, self.leaving = comm.Dup(), threading.Event()
        self._before, self._next = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        self._host = self._comm.sendrecv(socket.gethostname(), self._before, source=self._next)

    def watch(self) -> None:
        """A beat is sent only once the last was taken, since MPICH crashes on a connection that broke."""
        while not self.leaving.wait(1):
            self._await(self._comm.Issend(b"", self._next))
        self._await(self._comm.Ibarrier())
        self._comm.Free()

    def _await(self, request: "Request") -> None:
        """Take the beats of the rank before until the request is done.

        Sleeps are added up, and no clock is read, so that a job that is suspended as a whole goes on.
        """
        from mpi4py import MPI

        waited, broken = 0.0, False
        while waited < SILENCE:
            try:
                if beat := self._comm.Improbe(self._before):
                    beat.Recv(bytearray())
                if not broken and request.Test():
                    return
            except MPI.Exception:  # one more kind of silence
                broken = True
            time.sleep(_POLLING)
            waited += _POLLING
        self._give_up()

    def _give_up(self) -> NoReturn:
        supervisor.say(
            f"crosscheck: rank {self._next} on {printable(self._host)} has not been heard from for "
            f"{SILENCE} s, so the run has ended. Run the same command again to go on from any saved work."
        )
        supervisor.declare(FAILED)
        # An abort ends the other ranks at once. Under srun it would also keep Slurm from requeuing the job.
        if not ((task := this_task()) and task.by_srun):
            signal.alarm(_ABORTING)
            self._comm.Abort(FAILED)
        os._exit(FAILED)
