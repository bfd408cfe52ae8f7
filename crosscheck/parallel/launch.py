"""Joining and leaving a parallel run. Nothing heavy is imported, so this can precede NumPy."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from crosscheck.parallel import supervisor
from crosscheck.parallel.supervisor import say
from crosscheck.parallel.tasks import LaunchedTask, launch_variables, this_task, unsized_pools
from crosscheck.results.status import BAD_INPUT

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from levysde.support.ranks import Comm as Comm
else:
    Comm = Any  # for the command line to name, since importing levysde loads NumPy

_PATIENCE = 1.0  # seconds that a failing rank waits for all the others to fail too
_DELIVERY = 0.5  # seconds for a message to reach another rank, or the terminal


def limit_pools(threads: int) -> None:
    """Size the loaded libraries' thread pools, other than those that the user has sized."""
    from threadpoolctl import ThreadpoolController

    ThreadpoolController().select(internal_api=list(unsized_pools())).limit(limits=threads)


def _hold_to_one_thread() -> None:
    if "numpy" in sys.modules:  # its BLAS has read the variables already
        limit_pools(1)
    os.environ.update(dict.fromkeys(unsized_pools().values(), "1"))


def start() -> Comm:
    """The world communicator under `mpiexec` or `srun`; otherwise None, and MPI is left alone.

    Ranks keep BLAS and OpenMP to one thread unless OMP_NUM_THREADS or the like is set. A launcher of
    another MPI would have every rank do the whole job into the same folder, and raises `SetupError`.
    """
    task = this_task()
    if task is None:
        return None
    _hold_to_one_thread()
    world = _world(task)
    _failure_channel()
    return world


def stand_alone() -> None:
    """Leave any launch without joining it, as a step can do for any number of commands."""
    if this_task():
        _hold_to_one_thread()
    for name in launch_variables():
        del os.environ[name]


def _world(task: LaunchedTask) -> Intracomm:
    from levysde.errors import SetupError

    try:
        import mpi4py

        # Some mismatches are fatal inside MPI_Init, so the library is looked at first.
        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise SetupError(
            f"an MPI launcher started this run, but mpi4py cannot be loaded: {error}. "
            "Load your MPI module, or run without the launcher."
        ) from None

    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized() and _can_join(task, vendor, MPI.Get_library_version().lower()):
        failure = (
            f"crosscheck: {vendor} could not start under this launcher; its own message is above. A step "
            f"can start MPI only once. {_advice(vendor)}"
        )
        supervisor.declare(BAD_INPUT, failure if task.first_on_node else "")
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it is refused below
            MPI.Init_thread()
        supervisor.declare(None)
    if MPI.Is_initialized() and MPI.COMM_WORLD.size >= min(2, task.total or task.number + 1):
        return MPI.COMM_WORLD
    raise SetupError(
        f"the launcher ({task.variable}={os.environ[task.variable]}) belongs to another MPI than mpi4py's "
        f"{vendor}, or to none, so it starts separate one-rank jobs that could overwrite each other. "
        f"{_advice(vendor)}"
    )


def _advice(vendor: str) -> str:
    own = Path(sys.executable).with_name("mpiexec")
    return (
        f"For ranks that share one job, use {own if own.exists() else f'the mpiexec of that {vendor}'} or "
        f"srun --mpi={'pmix' if vendor == 'Open MPI' else 'pmi2'}, and give all the same command. "
        "For a case on each task, add --alone."
    )


def _can_join(task: LaunchedTask, vendor: str, build: str) -> bool:
    """False for the pairs of launcher and library that are known not to speak one protocol."""
    pmi, pmix = "PMI_FD" in os.environ, "PMIX_RANK" in os.environ and not _pmix_is_inherited()
    if vendor == "Open MPI":  # it may be built with Slurm's PMI, but never speaks that of MPICH's mpiexec
        return pmix or (pmi if task.by_srun else not pmi)
    return not (pmix and vendor == "MPICH" and "configure" in build and "pmix" not in build)


def _pmix_is_inherited() -> bool:
    """Whether PMIx's variables are those of an outer Slurm step, from whose shell srun was called."""
    namespace = os.environ.get("PMIX_NAMESPACE", "")
    return namespace.startswith("slurm.pmix.") and not namespace.endswith(f".{os.getenv('SLURM_STEP_ID')}")


@cache
def _failure_channel() -> Intracomm:
    """A communicator for `abort` alone, since the other ranks may be anywhere in a collective call."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def _within(seconds: float, condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def abort(comm: Comm, message: str, status: int) -> NoReturn:
    """End all ranks with `status`, and print one message, whether one rank calls this, some, or all.

    `comm` is what `start` returned. If all ranks call, they exit in good order with the highest
    status. Otherwise the lowest rank that failed speaks, and has the launcher kill the rest.
    """
    if comm is None or comm.size == 1:
        if (task := this_task()) is None or task.first_on_node:  # the tasks of a node fail to join alike
            say(message)
        else:
            time.sleep(_PATIENCE)  # the launcher may kill the one that speaks as soon as this one ends
        raise SystemExit(status)
    channel = _failure_channel()
    everyone = channel.Ibarrier()
    if not _within(_PATIENCE, everyone.Test):
        notices = [channel.Isend(b"", higher) for higher in range(comm.rank + 1, comm.size)]
        outranked = not _within(_DELIVERY, everyone.Test) and channel.Iprobe()
        if not _within(10 * _PATIENCE if outranked else 0, everyone.Test):
            say(message)
            supervisor.declare(status)
            time.sleep(_DELIVERY / 5)
            comm.Abort(status)
        for notice in notices:
            notice.Free()
    status, message = max(channel.allgather((status, message)), key=lambda failure: failure[0])
    if comm.rank == 0:
        say(message)
    raise SystemExit(status)
