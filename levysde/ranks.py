"""The little that both solvers need from MPI. A communicator of None is this process alone."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from levysde.errors import CaseError, SetupError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    Comm: TypeAlias = Intracomm | None
else:
    Comm = Any

T = TypeVar("T")

# Called now and then with what is being done and the share of it that is finished, if known.
Progress: TypeAlias = Callable[[str, float | None], None]


def rank(comm: Comm) -> int:
    return 0 if comm is None else comm.rank


def size(comm: Comm) -> int:
    return 1 if comm is None else comm.size


def on_each(comm: Comm, work: Callable[[], T]) -> list[T]:
    """Every rank's result of `work`, on every rank. A user's error on any is raised on all."""
    if comm is None or comm.size == 1:
        return [work()]
    outcome: Any
    try:
        outcome = work()
    except (CaseError, SetupError) as error:
        outcome = error
    outcomes = comm.allgather(outcome)
    for outcome in outcomes:
        if isinstance(outcome, CaseError | SetupError):
            raise outcome
    return outcomes


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """The result of `work`, done on rank 0 alone, on every rank."""
    return on_each(comm, lambda: work() if rank(comm) == 0 else None)[0]  # type: ignore[return-value]


def together(comm: Comm, work: Callable[[], T]) -> T:
    """This rank's result of `work`. A user's error on any rank is raised on all."""
    kept: list[T] = []
    on_each(comm, lambda: kept.append(work()))
    return kept[0]


def local_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
