"""Ranks on two hosts, of which one is cut off in the middle of a batch."""

import time

import pytest
from cluster.hosts import NODE_TIMEOUT, wait_until

from crosscheck.parallel import watchdog

SLACK = 60  # seconds for Slurm's pings and signals, and for a loaded machine
SWEEPING = 15  # seconds for which a host that has returned may still kill any step of the old job
BATCH = "crosscheck batch study.toml --out out --no-report"


@pytest.fixture
def cluster(two_hosts):
    return two_hosts


def test_run_and_solve_over_both_hosts(user):
    srun = f"srun -N2 -n2 --mpi={user.protocol} crosscheck"
    user.run(f"{srun} run tiny.toml --no-report --out run")
    user.run(f"{srun} solve plane.toml --accuracy 1e-3 --no-report --out solve")
    assert user.read("run/result.json")["ranks"] == user.read("solve/result.json")["ranks"] == 2
    # cos(y1) cos(y2) has the eigenvalue -(0.5² + 0.3²)/2, and a step is 1/2 long.
    assert user.read("solve/result.json")["rows"][-1]["rothe"] == pytest.approx(1.085**-2, abs=1e-3)


def test_slurm_requeues_a_batch_that_loses_a_host(user, unbroken):
    user.hold_jobs()
    job = user.submit("-N2 -n2")
    kept = user.wait_until_held(2)
    assert list(user.folder.glob("held-west-*"))
    user.cluster.cut_off("west")
    cut = time.monotonic()
    wait_until(lambda: not user.cluster.is_computing(), watchdog.SILENCE + SLACK)
    wait_until(lambda: user.job(job)["JobState"] != "RUNNING", NODE_TIMEOUT + SLACK)
    print(f"Slurm ended the job {time.monotonic() - cut:.0f} s after the cut.")
    assert "rank 1 on west has not been heard from" in user.logs()
    user.run(f"scontrol hold {job}")  # until the host has cleared away the old step, whose number is reused
    user.cluster.reconnect("west")
    wait_until(lambda: not user.cluster.shell("pgrep slurmstepd || true"))
    time.sleep(SWEEPING)
    user.release_jobs()
    user.run(f"scontrol update NodeName=west State=RESUME; scontrol release {job}")
    assert (user.wait_for_end(job), user.job(job)["Restarts"]) == ("0:0", "1"), user.logs()
    user.assert_ends_like(unbroken, kept)


def test_a_batch_that_loses_a_host_ends_without_a_scheduler(user, unbroken, installation):
    user.hold_jobs()
    shell, names = user.cluster.remote_shell, ["PATH", "BEFORE", "ALIVE", "PYTHONPATH", "CROSSCHECK_CACHE"]
    if installation == "mpich":
        options = f"-launcher ssh -launcher-exec {shell} -hosts east,west"
    else:
        options = f"--mca plm_rsh_agent {shell} --host east,west -x {' -x '.join(names)}"
    batch = user.start(f"mpiexec {options} -n 2 {BATCH}")
    kept = user.wait_until_held(2)
    assert list(user.folder.glob("held-west-*"))
    user.cluster.cut_off("west")
    cut = time.monotonic()
    wait_until(lambda: not user.cluster.is_computing(), watchdog.SILENCE + SLACK)
    print(f"The ranks of both hosts ended {time.monotonic() - cut:.0f} s after the cut.")
    user.release_jobs()
    user.run(BATCH)
    user.assert_ends_like(unbroken, kept)
    assert batch.poll() not in (0, 1, 3)  # mpiexec itself may go on waiting for the host
