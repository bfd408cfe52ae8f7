"""One batch at a time holds a folder, also where the file system has no locks or locks only one node."""

import errno
import fcntl
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import crosscheck
from crosscheck.batch import lease
from crosscheck.batch.lease import Lease, require_held
from crosscheck.batch.store import hold_folder
from crosscheck.batch.task import Options, Task, perform
from crosscheck.job import Job
from levysde import SetupError
from levysde.casefile import read_toml


def refuse(number):
    def flock(*_):
        raise OSError(number, "no locks here")

    return flock


FILE_SYSTEMS = {
    "locks": fcntl.flock,
    "no locks": refuse(errno.ENOSYS),
    "no lock server": refuse(errno.ENOLCK),
    "locks that always succeed": lambda *_: None,
}


@pytest.fixture(params=FILE_SYSTEMS)
def file_system(request, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", FILE_SYSTEMS[request.param])
    monkeypatch.setattr(lease, "BEAT", 0.02)
    monkeypatch.setattr(lease, "_POLL", 0.005)


def leave_dead(folder, team=None):
    """The lease of a batch that was killed."""
    dead = Lease(folder, team)
    with dead.held():
        text = dead.file.read_bytes()
    dead.file.parent.mkdir(exist_ok=True)
    dead.file.write_bytes(text)
    return dead


def test_a_live_batch_keeps_its_folder_and_is_named(file_system, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "node1")
    first = Lease(tmp_path, None)
    with first.held():
        monkeypatch.setattr(socket, "gethostname", lambda: "node2")
        with pytest.raises(SetupError, match=r"in use .* on node1"), Lease(tmp_path, None).held(grace=0):
            pass
        require_held(first.file)
    assert not list(tmp_path.iterdir())


def test_a_dead_batchs_folder_is_taken_over_from_another_node(file_system, tmp_path, monkeypatch):
    dead = leave_dead(tmp_path)
    monkeypatch.setattr(socket, "gethostname", lambda: "node2")
    monkeypatch.setattr(lease, "SILENCE", 0.1)
    with Lease(tmp_path, None).held(), pytest.raises(SetupError, match="lost its hold"):
        require_held(dead.file)


def test_on_its_own_machine_a_dead_batch_is_not_waited_for(tmp_path):
    leave_dead(tmp_path)
    assert Lease(tmp_path, None).survey() == {}


def test_batches_that_start_together_never_hold_the_folder_together(file_system, tmp_path):
    inside, counts, start = [], [], threading.Barrier(6)

    def contend(_):
        start.wait()
        with Lease(tmp_path, None).held(grace=240):
            inside.append(None)
            time.sleep(0.01)
            counts.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(contend, range(6)))
    assert counts == [1] * 6


def test_a_team_shares_its_folder_with_no_other(tmp_path):
    with Lease(tmp_path, "ours").held(), Lease(tmp_path, "ours").held():
        for team in ("theirs", None):
            with pytest.raises(SetupError, match="in use"), Lease(tmp_path, team).held(grace=0):
                pass


def test_a_batch_of_the_first_release_is_respected(tmp_path):
    with (tmp_path / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(SetupError, match="in use"), hold_folder(tmp_path):
            pass


def test_a_job_that_wakes_without_its_lease_stores_no_result(processes, monkeypatch):
    simulate, folder = Job.simulate, processes.folder
    with hold_folder(folder / "out") as held:
        monkeypatch.setattr(Job, "simulate", lambda *given: (simulate(*given), held.file.unlink()))
        options = Options("scipy", None, None, guide=False)
        outcome = perform(
            Task(folder / "out/job", read_toml(folder / "tiny.toml"), options, False, held.file)
        )
    assert "lost its hold" in outcome.message and not (folder / "out/job/result.json").exists()


@pytest.mark.slow
def test_a_batch_that_wakes_without_its_lease_stops(processes):
    out = processes.folder / "out"

    def evict(*_):
        for file in out.glob(".running/*.lease"):
            file.unlink()

    with pytest.raises(SetupError, match="lost its hold"):
        crosscheck.run_batch(processes.study(), out=out, threads=1, progress=evict)
    assert not list(out.glob("*/result.json"))


WITHOUT_LOCKS = """
import errno, fcntl, socket, sys
def flock(*_): raise OSError(errno.ENOSYS, "no locks here")
fcntl.flock, socket.gethostname = flock, lambda: sys.argv[1]
from crosscheck.cli import main
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.slow
def test_a_real_batch_without_locks_is_refused_while_another_lives_and_resumes_once_that_is_killed(processes):
    (program := processes.folder / "on_node.py").write_text(WITHOUT_LOCKS)
    batch = ("batch", processes.study(seeds=range(3)), "--out=out", "--no-report", "--threads=1", "--json")
    first = processes.start("node1", *batch, program=program, BEFORE="if case.seed == 2: stall()")
    processes.wait_for("stalled", first)
    assert "on node1" in processes.run("node2", *batch, program=program, status=2).stderr
    first.kill()
    assert '"kept": 2' in processes.run("node2", *batch, program=program).stdout
