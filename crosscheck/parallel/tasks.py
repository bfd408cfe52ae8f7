"""What the environment says of this process's place in a launch, and how to take it out of one."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# What sizes each kind of thread pool, by threadpoolctl's names. OMP_NUM_THREADS sizes them all.
POOLS = {
    "openmp": "OMP_NUM_THREADS",
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}
# In each list the innermost launcher is first: an mpiexec inside a Slurm job starts its daemons with srun.
_COUNTS = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
_NUMBERS = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")
_MPIEXEC_NUMBERS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID")
_SLURM_SHELL_STEPS = 0xFFFFFFF0  # step numbers from here on are the batch script or an interactive shell

# The prefixes of the variables by which an MPI finds its launch; and among those, of the site's settings and
# of what the job was given, which a task that works alone keeps.
_OF_THE_LAUNCH = ("PMI_", "PMIX_", "PALS_", "SLURM_", "HYDRA_", "MPI_LOCAL", "MV2_COMM_", "OMPI_")
_SETTINGS = ("OMPI_MCA_", "OMPI_ALLOW_", "PMIX_MCA_", "SLURM_CONF", "SLURM_CPUS_", "SLURM_ARRAY_")
_NO_SETTINGS = ("OMPI_MCA_orte_", "OMPI_MCA_ess", "OMPI_MCA_pmix", "OMPI_MCA_num_procs")  # mpirun's own


class LaunchedTask(NamedTuple):
    """One of the processes that a launcher has started."""

    variable: str  # the one that gave the launcher away
    total: int | None  # of the tasks, if the launcher tells
    number: int
    first_on_node: bool
    cores: int
    by_srun: bool


def this_task() -> LaunchedTask | None:
    """None in a shell or a job script, also inside a Slurm job."""
    numbers = {name: int(text) for name, text in os.environ.items() if text.isdecimal() and len(text) < 12}

    def first(*names: str) -> int:
        return next((numbers[name] for name in names if name in numbers), 0)

    by_mpiexec = any(name in numbers for name in _MPIEXEC_NUMBERS_ON_NODE)
    if not by_mpiexec and _in_slurms_terminal(numbers):
        return None
    counts = list(_COUNTS)
    if numbers.get("SLURM_STEP_ID", 0) < _SLURM_SHELL_STEPS:
        counts.append("SLURM_STEP_NUM_TASKS")
        if "SLURM_STEP_ID" in numbers or numbers.get("SLURM_PROCID"):  # sbatch sets SLURM_NTASKS too
            counts.append("SLURM_NTASKS")
    variable = next((name for name in (*counts, *_NUMBERS) if name in numbers), None)
    if variable is None:
        return None
    by_srun = not by_mpiexec and "SLURM_STEP_ID" in numbers
    return LaunchedTask(
        variable,
        total=numbers[variable] if variable in counts else None,
        number=first("OMPI_COMM_WORLD_RANK", *_NUMBERS, "SLURM_PROCID"),
        first_on_node=first(*_MPIEXEC_NUMBERS_ON_NODE, "SLURM_LOCALID") == 0,
        cores=max(1, first("SLURM_CPUS_PER_TASK")) if by_srun else 1,
        by_srun=by_srun,
    )


def _in_slurms_terminal(numbers: Mapping[str, int]) -> bool:
    """Whether this runs in the shell of `srun --pty`, which is a step's first task and works alone.

    The steps that are started from there inherit SLURM_PTY_PORT, but their tasks get no terminal.
    """
    if "SLURM_PTY_PORT" not in numbers or numbers.get("SLURM_PROCID"):
        return False
    with suppress(KeyError, OSError):
        return Path(f"/proc/{numbers['SLURM_TASK_PID']}/fd/0").readlink().match("/dev/pts/*")
    return True


def launch_variables() -> list[str]:
    """Those that would make a one-rank MPI, which DOLFINx starts, pass for a rank of the launch."""
    if this_task() is None and "SLURM_STEP_ID" not in os.environ:
        return []
    found = (name for name in os.environ if name.startswith(_OF_THE_LAUNCH))
    return [name for name in found if name.startswith(_NO_SETTINGS) or not name.startswith(_SETTINGS)]


def unsized_pools() -> dict[str, str]:
    """The kinds of thread pool that the user has not sized, each with its variable."""
    if os.environ.get("OMP_NUM_THREADS"):
        return {}
    return {kind: name for kind, name in POOLS.items() if not os.environ.get(name)}


def solitary_environment() -> dict[str, str]:
    """The environment for a child that works alone on one core, and must not pass for a rank."""
    dropped = launch_variables()
    kept = {name: value for name, value in os.environ.items() if name not in dropped}
    return kept | dict.fromkeys(unsized_pools().values(), "1")
