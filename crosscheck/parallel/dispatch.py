"""Hands each job to the next worker that falls free, on this machine or over MPI."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, TypeAlias

from crosscheck.parallel.watchdog import watching
from crosscheck.parallel.worker import Call, Worker
from levysde.support.ranks import Comm

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm, Request

Slot: TypeAlias = Callable[[Call], Future[Any]]  # starts a call, and takes one at a time

_POLLING = 0.002  # seconds that a waiting rank sleeps at most, so that its core is its worker's
_HEARTBEAT = 0.5

# While this rank takes jobs from rank 0: its slot, and the sign that rank 0 has given up.
_serving: list[tuple[Slot, "Request"]] = []


def _slot(executor: Executor, run: Callable[[Call], Any]) -> Slot:
    return lambda call: executor.submit(run, call)


@contextmanager
def _local_slots(count: int) -> Iterator[list[Slot]]:
    """Leaving the block ends the workers, and with them any job that is still running."""
    workers = [Worker() for _ in range(count)]
    with ThreadPoolExecutor(count) as threads:
        try:
            yield [_slot(threads, worker.run) for worker in workers]
        finally:
            for worker in workers:
                worker.dismiss()
    for worker in workers:
        worker.join()


def _run_here(call: Call) -> Any:
    slot, dismissal = _serving[-1]
    future = slot(call)
    while not wait([future], _HEARTBEAT).done:
        if dismissal.Test():
            raise InterruptedError
    return future.result()


@contextmanager
def _ranks_as_slots(comm: "Intracomm", own: Slot) -> Iterator[list[Slot]]:
    from mpi4py import MPI
    from mpi4py.futures import MPICommExecutor, MPIPoolExecutor

    private = comm.Dup()
    if comm.rank > 0:
        dismissal = private.Ibarrier()
        _serving.append((own, dismissal))
        with MPICommExecutor(comm):  # serves until rank 0 leaves its block
            _serving.pop()
        dismissal.Wait()
        private.Free()
        yield []
        return
    early = None
    try:
        with MPICommExecutor(comm, backoff=_POLLING) as executor:
            assert isinstance(executor, MPIPoolExecutor)
            executor.bootup()
            try:
                yield [own, *[_slot(executor, _run_here)] * (comm.size - 1)]
            finally:
                # The executor waits for running jobs as it closes, which after a failure may be hours.
                if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
                    early = private.Ibarrier()
    finally:
        (private.Ibarrier() if early is None else early).Wait()
        private.Free()


@contextmanager
def open_slots(comm: Comm, local: int) -> Iterator[list[Slot]]:
    """On rank 0, a slot for each rank; `local` slots if there is only one. Other ranks serve, and get none.

    Rank 0 dispatches from threads that mostly sleep, so its core runs jobs like any other.
    """
    if comm is None or comm.size == 1:
        with _local_slots(local) as slots:
            yield slots
    else:
        with watching(comm), _local_slots(1) as (own,), _ranks_as_slots(comm, own) as slots:
            yield slots


def hand_out(
    calls: Iterable[Call | None], slots: list[Slot], tick: Callable[[int], object]
) -> Iterator[tuple[int, Future[Any]]]:
    """Each call's position and its future, as it finishes. `tick` gets the count of those, often.

    A call is drawn only when a slot is free for it. None stands for "no call yet", and has no position.
    """
    finished: SimpleQueue[tuple[Slot, int, Future[Any]]] = SimpleQueue()
    waiting, free, started, done = iter(calls), deque(slots), 0, 0

    def arrive(slot: Slot, position: int, future: Future[Any]) -> None:
        finished.put((slot, position, future))

    while True:
        try:
            while free and (call := next(waiting)) is not None:
                slot = free.popleft()
                slot(call).add_done_callback(partial(arrive, slot, started))
                started += 1
        except StopIteration:
            if done == started:
                return
        tick(done)
        try:
            slot, position, future = finished.get(timeout=_HEARTBEAT)
        except Empty:
            continue
        done += 1
        yield position, future
        free.append(slot)
