"""Joining and leaving a parallel run. Nothing heavy is imported, so this can precede NumPy."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from levysde.support.ranks import Comm as Comm
else:
    Comm = Any  # for the command line to name, since importing levysde loads NumPy

# What sizes each kind of thread pool, by threadpoolctl's names. OMP_NUM_THREADS sizes them all.
_POOLS = {
    "openmp": "OMP_NUM_THREADS",
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}
# Innermost first: an mpiexec inside a Slurm allocation starts its own daemons with srun.
_RANK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
_RANK_NUMBERS = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "PALS_", "SLURM_", "HYDRA_", "MPI_LOCAL", "MV2_COMM_", "OMPI_")
_SLURM_SHELL_STEPS = 0xFFFFFFF0  # step numbers from here on are the batch script or an interactive shell

_PATIENCE = 1.0  # seconds that a failing rank waits for all the others to fail too
_DELIVERY = 0.5  # seconds for a message to reach another rank, or the terminal


class _Launcher(NamedTuple):
    variable: str  # the one that gave it away
    ranks: int  # how many it started, at least
    exact: bool = True


def _launcher(environment: Mapping[str, str]) -> _Launcher | None:
    numbers = {name: int(text) for name, text in environment.items() if text.isdecimal() and len(text) < 12}
    counts = list(_RANK_COUNTS)
    if "SLURM_PTY_PORT" not in environment and numbers.get("SLURM_STEP_ID", 0) < _SLURM_SHELL_STEPS:
        counts.append("SLURM_STEP_NUM_TASKS")
        if "SLURM_STEP_ID" in numbers or numbers.get("SLURM_PROCID"):  # sbatch sets SLURM_NTASKS too
            counts.append("SLURM_NTASKS")
    for name in counts:
        if name in numbers:
            return _Launcher(name, numbers[name])
    for name in _RANK_NUMBERS:
        if name in numbers:
            return _Launcher(name, numbers[name] + 1, exact=False)
    return None


def _single_threaded(environment: Mapping[str, str]) -> dict[str, str]:
    """Variables that hold to one thread each pool that the user has not sized."""
    if environment.get("OMP_NUM_THREADS"):
        return {}
    return {name: "1" for name in _POOLS.values() if not environment.get(name)}


def _limit_threads() -> None:
    limits = _single_threaded(os.environ)
    os.environ.update(limits)
    if limits and "numpy" in sys.modules:  # its BLAS has read the variables already
        from threadpoolctl import ThreadpoolController

        kinds = [kind for kind, name in _POOLS.items() if name in limits]
        ThreadpoolController().select(internal_api=kinds).limit(limits=1)


def solitary_environment() -> dict[str, str]:
    """The environment for a child that works alone on one core, and must not pass for a rank."""
    launched = _launcher(os.environ) is not None
    kept = {k: v for k, v in os.environ.items() if not (launched and k.startswith(_LAUNCHER_PREFIXES))}
    return kept | _single_threaded(kept)


def start() -> Comm:
    """The world communicator under `mpiexec` or `srun`; otherwise None, and MPI is left alone.

    Ranks keep BLAS and OpenMP to one thread unless OMP_NUM_THREADS or the like is set. A launcher of
    another MPI would have every rank do the whole job into the same folder, and raises `SetupError`.
    """
    launcher = _launcher(os.environ)
    if launcher is None:
        return None
    _limit_threads()
    world = _world(launcher)
    _failure_channel()
    return world


def _world(launcher: _Launcher) -> Intracomm:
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
    if MPI.Is_initialized() or _can_join(vendor, MPI.Get_library_version().lower()):
        if not MPI.Is_initialized():
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it is refused below
                MPI.Init_thread()
        size = MPI.COMM_WORLD.size
        if size > 1 or launcher.ranks <= 1:
            return MPI.COMM_WORLD
    started = f"{launcher.ranks} " if launcher.exact else ""
    raise SetupError(
        f"the launcher ({launcher.variable}={os.environ[launcher.variable]}) belongs to another MPI than "
        f"mpi4py's {vendor}, so it starts {started}separate one-rank jobs that could overwrite each other. "
        f"Use the mpiexec of that {vendor} (look in {os.path.dirname(sys.executable)}), "  # noqa: PTH120
        f"or srun --mpi={'pmix' if vendor == 'Open MPI' else 'pmi2'}. "
        "The ranks then share one job, so give all the same command; for many cases use `crosscheck batch`."
    )


def _can_join(vendor: str, build: str) -> bool:
    """False for the pairs of launcher and library that are known not to speak one protocol."""
    if vendor == "Open MPI":
        return "PMI_FD" not in os.environ or "PMIX_RANK" in os.environ or "SLURM_STEP_ID" in os.environ
    built_without_pmix = vendor == "MPICH" and "configure" in build and "pmix" not in build
    return not (built_without_pmix and "PMIX_RANK" in os.environ)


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


def _say(message: str) -> None:
    sys.stderr.write(message.rstrip("\n") + "\n")
    sys.stderr.flush()


def abort(comm: Comm, message: str, status: int) -> NoReturn:
    """End all ranks with `status`, and print one message, whether one rank calls this, some, or all.

    `comm` is what `start` returned. If all ranks call, they exit in good order with the highest
    status. Otherwise the lowest rank that failed speaks, and has the launcher kill the rest.
    """
    if comm is None or comm.size == 1:
        _say(message)
        raise SystemExit(status)
    channel = _failure_channel()
    everyone = channel.Ibarrier()
    if not _within(_PATIENCE, everyone.Test):
        notices = [channel.Isend(b"", higher) for higher in range(comm.rank + 1, comm.size)]
        outranked = not _within(_DELIVERY, everyone.Test) and channel.Iprobe()
        if not _within(10 * _PATIENCE if outranked else 0, everyone.Test):
            _say(message)
            time.sleep(_DELIVERY / 5)
            comm.Abort(status)
        for notice in notices:
            notice.Free()
    status, message = max(channel.allgather((status, message)), key=lambda failure: failure[0])
    if comm.rank == 0:
        _say(message)
    raise SystemExit(status)
