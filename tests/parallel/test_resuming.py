"""A batch that is killed, runs out of space, is changed, or meets another batch."""

import json
import shutil
import signal

import pytest

import crosscheck

BATCH = ("batch", "study.toml", "--out=out", "--no-report", "--backend=scipy")
SEEDS = range(6)
STALL_LATE = "if case.seed >= 3: stall(f'stalled-{case.seed}')"
FULL_DISK = """
def fsync(descriptor):
    raise OSError(28, os.strerror(28))
if case.seed == 3: stall()
if case.seed == 4: os.fsync = fsync
"""


def again(folder, **options):
    options = {"report": False, "backend": "scipy", "threads": 1, **options}
    return crosscheck.run_batch(folder / "study.toml", out=folder / "out", **options)


def results(processes):
    """Which file each finished job's result is: doing a job again makes a new one."""
    files = processes.folder.glob("out/*/result.json")
    return {file.parent.name: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


@pytest.fixture(scope="module")
def unbroken(shared):
    shared.study(seeds=SEEDS)
    assert again(shared.folder).exit_status == 0
    return shared.folder / "out"


def assert_ends_like(unbroken, processes, kept):
    out = processes.folder / "out"
    assert kept.items() <= results(processes).items()
    for file in [unbroken / "summary.csv", *unbroken.glob("*/table.csv")]:
        assert (out / file.relative_to(unbroken)).read_bytes() == file.read_bytes()
    assert not list(out.glob("**/.*.partial"))


@pytest.mark.parametrize(
    ("number", "before", "after"),
    [
        (signal.SIGKILL, 2, None),
        pytest.param(signal.SIGKILL, None, 3, marks=pytest.mark.slow),
        (signal.SIGTERM, 2, 1),
        (signal.SIGINT, None, None),
    ],
)
def test_a_killed_batch_ends_with_the_numbers_of_an_unbroken_one(processes, unbroken, number, before, after):
    processes.study(seeds=SEEDS)
    running = processes.start(*BATCH, f"--threads={1 if before else 2}", ranks=before, BEFORE=STALL_LATE)
    processes.wait_for("stalled-3", running)
    processes.wait_for("stalled-4", running)
    running.send_signal(number)  # to this one process: the ranks and the workers must follow by themselves
    processes.finish(running)
    processes.wait_until_all_have_ended()
    kept = results(processes)
    assert len(kept) == 3 and "pending" in (processes.folder / "out" / "summary.csv").read_text()

    assert json.loads(processes.run(*BATCH, "--json", "--threads=1", ranks=after).stdout)["kept"] == 3
    assert_ends_like(unbroken, processes, kept)


def test_a_full_disk_stops_the_batch_at_once_and_loses_nothing(processes, unbroken):
    processes.study(seeds=SEEDS)
    done = processes.run(*BATCH, ranks=2, BEFORE=FULL_DISK, status=2)  # though one job would never end
    assert done.stderr.count("No space left on device") == 1 and "Traceback" not in done.stderr
    kept = results(processes)
    assert again(processes.folder).kept == len(kept) == 3
    assert_ends_like(unbroken, processes, kept)


def test_a_second_batch_on_the_folder_is_refused_and_harms_nothing(processes, unbroken):
    processes.study(seeds=SEEDS)
    hold = """
import time
open("holding", "w").close()
while not os.path.exists("go"): time.sleep(0.01)
"""
    first = processes.start(*BATCH, "--threads=1", BEFORE=hold)
    processes.wait_for("holding", first)
    assert "in use by another batch" in processes.run(*BATCH, "--paths=5000", status=2).stderr
    (processes.folder / "go").touch()
    assert processes.finish(first).returncode == 0
    assert_ends_like(unbroken, processes, {})


@pytest.fixture
def finished(processes, unbroken):
    processes.study(seeds=SEEDS)
    return shutil.copytree(unbroken, processes.folder / "out")


def test_what_is_damaged_or_missing_is_made_again_and_no_more(processes, unbroken, finished):
    jobs, kept = sorted(results(processes)), results(processes)
    (finished / jobs[0] / "result.json").write_text('{"format": 1, "verdict": "confirmed"')
    (finished / jobs[1] / "table.csv").rename(finished / jobs[1] / ".table.csv.0a1b2c3d.partial")
    (finished / "batch.json").write_text("")
    (finished / "summary.csv").unlink()
    del kept[jobs[0]]
    summary = again(processes.folder)
    assert (summary.kept, summary.outdated) == (5, 1)
    assert_ends_like(unbroken, processes, kept)


def test_only_jobs_whose_input_changed_are_done_again(processes, finished):
    case, before = processes.folder / "tiny.toml", results(processes)
    case.write_text(
        "# A comment, and another way to write a number.\n" + case.read_text().replace("4000", "4e3")
    )
    processes.study(seeds=[9, 1])
    summary = again(processes.folder, report=True)
    assert (summary.kept, summary.outdated) == (1, 0) and before.items() <= results(processes).items()
    assert all((finished / job.name / "report.html").exists() for job in summary.jobs)

    case.write_text(case.read_text().replace("0.5", "0.25"))
    changed = again(processes.folder)
    assert (changed.kept, changed.outdated) == (0, 2)
    assert changed.jobs[1].row.rothe > summary.jobs[1].row.rothe  # less noise keeps more of the peak
    assert not list(finished.glob("*/report.html"))  # none outlives its result
    assert again(processes.folder, budget=1e9).outdated == 2
