"""Starting and ending: other launchers, failures on one rank, and thread pools."""

import json
import os

import pytest

from crosscheck.parallel import launch, tasks
from levysde.support import ranks

QUICK = ("simulate", "tiny.toml", "--out", "out", "--no-report")
SBATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}


@pytest.mark.parametrize(
    ("command", "variables"),
    [
        ("run", {"OMPI_COMM_WORLD_SIZE": 2, "OMPI_COMM_WORLD_RANK": 0}),
        ("run", {"OMPI_COMM_WORLD_SIZE": 2, "OMPI_COMM_WORLD_RANK": 1, "PMIX_RANK": 1}),
        ("simulate", {"PMI_SIZE": 4, "PMI_RANK": 3}),
        ("batch", SBATCH | {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 4}),
    ],
    ids=["Open MPI", "Open MPI with PMIx", "PMI", "srun"],
)
def test_a_launcher_of_another_mpi_is_refused_before_anything_is_written(processes, command, variables):
    file = processes.study() if command == "batch" else "tiny.toml"
    before = set(processes.folder.iterdir())
    done = processes.run(command, file, status=2, CROSSCHECK_CACHE="cache", **variables)
    assert "another MPI" in done.stderr and len(done.stderr.splitlines()) == 1
    assert set(processes.folder.iterdir()) == before


@pytest.mark.parametrize(
    "variables",
    [
        {},
        SBATCH,
        SBATCH | {"SLURM_STEP_ID": "4294967290", "SLURM_STEP_NUM_TASKS": "1"},
        SBATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000"},
    ],
    ids=["a shell", "sbatch", "salloc", "srun --pty"],
)
def test_a_plain_run_is_not_taken_for_a_rank(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", variables.copy())
    assert launch.start() is None
    assert os.environ == variables


def test_a_worker_does_not_inherit_its_ranks_place_in_the_launch(monkeypatch):
    monkeypatch.setattr(os, "environ", {"PMI_FD": "9", "PMI_SIZE": "2", "MKL_NUM_THREADS": "3", "CC": "cc"})
    environment = tasks.solitary_environment()
    assert not [name for name in environment if name.startswith("PMI")]
    assert [environment[name] for name in ("CC", "MKL_NUM_THREADS", "OMP_NUM_THREADS")] == ["cc", "3", "1"]


@pytest.mark.parametrize(("size", "failing"), [(2, {0}), (3, {1, 2}), (2, {0, 1})])
def test_ranks_that_raise_end_all_ranks_with_the_cause_printed_once(processes, size, failing):
    # The other ranks go on into a collective call, where they would wait for ever.
    fault = f"if rank in {failing}: raise ZeroDivisionError('planted' + ' fault')"
    done = processes.run(*QUICK, ranks=size, BEFORE=fault, status=4)
    assert done.stderr.count("planted fault") == done.stderr.count("Traceback") == 1
    assert not (processes.folder / "out" / "result.json").exists()


def test_bad_input_is_reported_once(processes):
    done = processes.run(*QUICK, "--steps", 0, ranks=2, status=2)
    assert "check.steps" in done.stderr and len(done.stderr.splitlines()) == 1


def test_a_rank_that_is_killed_does_not_look_like_a_verdict(processes):
    done = processes.finish(processes.start(*QUICK, ranks=2, BEFORE="if rank: os.kill(os.getpid(), 9)"))
    assert done.returncode not in (0, 1, 3)


WATCH_POOLS = """
from concurrent.futures import ThreadPoolExecutor as Pool
sizes, make = [1], Pool.__init__
Pool.__init__ = lambda pool, size=None: (sizes.append(size or os.cpu_count()), make(pool, size))[1]
"""
RECORD_POOLS = """
import json, threadpoolctl
blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
with open(f"pools-{os.getpid()}.json", "w") as file:
    json.dump({"blas": max(blas), "threads": max(sizes)}, file)
"""


@pytest.mark.parametrize(
    ("words", "size", "variables", "threads"),
    [
        (["run", "tiny.toml"], 1, {}, 1),
        (["batch", "study.toml"], 2, {}, 1),
        (["simulate", "tiny.toml", "--threads", 2], 1, {"OMP_NUM_THREADS": 2}, 2),
    ],
    ids=["a lone rank", "a batch", "asked for"],
)
def test_no_rank_starts_a_pool_unless_asked_to(processes, words, size, variables, threads):
    processes.study(seeds=[1, 2])
    probes = {"BEFORE": WATCH_POOLS, "AFTER": RECORD_POOLS}
    processes.run(*words, "--paths", 1e5, "--no-report", ranks=size, **probes, **variables)
    seen = [json.loads(file.read_text()) for file in processes.folder.glob("pools-*.json")]
    assert seen == [{"blas": min(threads, ranks.local_cores()), "threads": threads}] * size
