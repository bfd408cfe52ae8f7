"""Set-ups that fail, tasks that work alone, and the limits of a node."""

import json
import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rothe
from crosscheck.cli import main
from crosscheck.parallel import tasks
from levysde import SDE, Brownian, Case, CaseError
from levysde.support import cores
from rothe import backend

ROOT = Path(__file__).parents[2]
STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
needs_dolfinx = pytest.mark.skipif(rothe.backends()["dolfinx"] is not None, reason="needs DOLFINx")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@on_linux
@pytest.mark.parametrize(
    ("ending", "status", "said"),
    [
        ("return 1", 1, ""),
        ("os._exit(1)", 2, "a library ended the process"),
        ("os._exit(0)", 2, "a library ended the process"),
        ("os.kill(os.getpid(), 9)", 4, "memory runs out"),
        ("os.kill(os.getpid(), 15)", -signal.SIGTERM, ""),
        ("os.kill(os.getppid(), 2); time.sleep(240)", 130, "interrupted"),
        ("atexit.register(os.write, 1, b'a late log'); return 0", 0, "a late log"),
    ],
)
def test_only_the_command_chooses_the_exit_status(ending, status, said):
    script = f"""
import atexit, os, signal, time
from crosscheck.cli import program
from crosscheck.cli.commands import example
signal.signal(signal.SIGINT, signal.default_int_handler)
def execute(*_):
    time.sleep(0.05); {ending}
example.execute = execute
program.supervised_main()
"""
    done = subprocess.run([sys.executable, "-c", script, "example"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, bool(done.stderr)) == (
        status,
        "",
        bool(said),
    ) and said in done.stderr


@pytest.mark.parametrize(
    ("variables", "words", "threads"),
    [
        (STEP | {"SLURM_STEP_NUM_TASKS": "1", "PMIX_RANK": "0", "SLURM_CPUS_PER_TASK": "3"}, [], "3"),
        (STEP | {"PMI_SIZE": "4", "PMI_RANK": "2", "PMI_FD": "99"}, ["--alone"], "1"),
    ],
    ids=["one task", "a farm"],
)
def test_a_task_works_alone_on_its_own_cores(processes, monkeypatch, variables, words, threads):
    kept = {name: text for name, text in os.environ.items() if not name.startswith("SLURM_")}
    monkeypatch.setattr(os, "environ", kept | variables | {"OMP_NUM_THREADS": "1"})
    monkeypatch.setattr(cores, "local_cores", lambda: 8)
    monkeypatch.chdir(processes.folder)
    assert main(["solve", "tiny.toml", "--backend=scipy", "--no-report", "--out=out", *words]) == 0
    result = json.loads(Path("out/result.json").read_text())
    assert (result["ranks"], result["threads"]["each rank"], tasks.this_task()) == (1, threads, None)


def test_help_and_examples_start_no_mpi_and_are_printed_once(processes):
    assert processes.run("--version", ranks=2).stdout.count("levy-crosscheck") == 1
    assert "[payoff]" in processes.run("example", "ruin", **STEP).stdout


@on_linux
def test_a_step_inside_an_interactive_shell_is_a_launch(monkeypatch):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as task:
        variables = STEP | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": str(task.pid)}
        monkeypatch.setattr(os, "environ", variables)
        assert tasks.this_task().total == 4


def test_a_worker_keeps_the_sites_settings(monkeypatch):
    site = {"OMPI_MCA_btl": "self,tcp", "I_MPI_FABRICS": "shm", "OMP_NUM_THREADS": "1"}
    launch = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_MCA_ess_base_jobid": "5", "OMPI_MCA_orte_hnp_uri": "there"}
    monkeypatch.setattr(os, "environ", site | launch | STEP)
    assert tasks.solitary_environment() == site


@pytest.mark.parametrize(
    ("variables", "quota", "expected"),
    [
        ({}, [], 64),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2"}, [], 8),
        ({"SLURM_CPUS_PER_TASK": "2"}, [], 2),
        ({"SLURM_CPUS_ON_NODE": "128", "NSLOTS": "many"}, [], 64),
        ({"NCPUS": "8"}, [6, 3], 3),
    ],
)
def test_cores_follow_the_scheduler_and_the_container(monkeypatch, variables, quota, expected):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(cores, "visible_cores", lambda: 64)
    monkeypatch.setattr(cores, "quotas", lambda _: quota)
    assert cores.local_cores() == expected


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/pod/app", {"pod/cpu.max": "250000 100000", "pod/app/cpu.max": "max 100000"}, [3]),
        ("0::/", {"cpu.max": "50000 100000"}, [1]),
        (
            "3:cpu,cpuacct:/docker/1\n2:cpuset:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            [2],
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_quotas_are_read_from_both_versions_of_control_groups(tmp_path, groups, files, expected):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{n}": t for n, t in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cores.quotas(tmp_path)) == expected


@needs_dolfinx
@pytest.mark.parametrize(
    ("name", "value", "said"),
    [("PETSc", type("PETSc", (), {"ScalarType": np.complex128}), "complex128"), ("dolfinx", None, "0.10.0")],
)
def test_an_unsuitable_dolfinx_falls_back_with_a_note(monkeypatch, name, value, said):
    from rothe.backend import startup

    monkeypatch.setattr(startup, name, value or type("dolfinx", (), {"__version__": said}))
    monkeypatch.setattr(backend, "_dolfinx_fault", backend._dolfinx_fault.__wrapped__)
    solution = rothe.solve(Case(SDE(Brownian(sigma=1), 1, 1), "cos(y)", steps=1, points=[0]))
    assert solution.backend == "scipy" and said in " ".join(solution.notes)
    assert solution.values[0, 0] == pytest.approx(1 / (1 + 1 / 2), abs=1e-5)


@needs_dolfinx
@pytest.mark.slow
def test_factors_that_do_not_fit_are_not_blamed_on_the_case(processes):
    case = ROOT / "examples" / "plane_beta_kou.toml"
    done = processes.run("solve", case, PETSC_OPTIONS="-mat_mumps_icntl_23 1", status=4)
    assert "out of memory (the factors" in done.stderr


def test_the_exception_of_a_python_function_is_quoted():
    def coefficient(y):
        raise ValueError("no table for this state")

    with pytest.raises(CaseError, match="ValueError: 'no table for this state'"):
        rothe.solve(Case(SDE(Brownian(sigma=1), coefficient, 1), "cos(y)", steps=1, points=[0]))


def test_the_recipes_hold_what_the_project_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    conda, spack = ((ROOT / "install" / name).read_text() for name in ("environment.yml", "spack.yaml"))
    for requirement in (*project["project"]["dependencies"], *project["build-system"]["requires"]):
        if requirement.startswith("dolfinx-solver"):
            series = ".".join(requirement.split("==")[1].split(".")[:2])
            assert f"fenics-dolfinx={series}\n" in conda and f"py-fenics-dolfinx@{series} " in spack
        elif not requirement.startswith("mpich"):
            name, least = requirement.split(">=")
            assert f"- {name}>={least}\n" in conda.replace("-base", "") and f"py-{name}@{least}:" in spack
