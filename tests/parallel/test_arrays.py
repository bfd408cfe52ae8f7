"""The tasks of a job array share a study, and a large study resumes without being checked again."""

import json

import pytest

import crosscheck
from crosscheck.batch import plan
from crosscheck.batch.store import hold_folder
from crosscheck.batch.study import load_study
from crosscheck.batch.task import JobOutcome
from crosscheck.batch.team import Team, team_name

BATCH = ("batch", "study.toml", "--out=out", "--no-report", "--no-guide", "--backend=scipy", "--threads=1")
# Each job notes who does it. The first task to get a job waits until the other has one too. One job fails.
NOTE = """
import glob, time
open(f"did-{case.seed}-{os.environ['SLURM_ARRAY_TASK_ID']}", "x").close()
while len(glob.glob("did-*")) < 2: time.sleep(0.01)
if case.seed == 3:
    from levysde import CaseError
    raise CaseError("planted refusal.")
"""


def test_two_tasks_do_each_job_once_and_both_have_the_whole_summary(processes):
    processes.study(seeds=range(5))
    array = {"SLURM_ARRAY_JOB_ID": 7, "BEFORE": NOTE}
    tasks = [processes.start(*BATCH, "--json", SLURM_ARRAY_TASK_ID=task, **array) for task in (0, 1)]
    for done in map(processes.finish, tasks):
        verdicts = [job["verdict"] for job in json.loads(done.stdout)["jobs"]]
        assert (verdicts, done.returncode) == (["confirmed"] * 3 + ["failed", "confirmed"], 2)
        assert not done.stderr  # such as Basix's report of leaks, as a worker ends
    seeds, tasks = zip(*(file.name.split("-")[1:] for file in processes.folder.glob("did-*")), strict=True)
    assert sorted(seeds) == list("01234") and set(tasks) == {"0", "1"}
    assert "pending" not in (processes.folder / "out" / "summary.csv").read_text()


def test_a_job_is_left_to_its_claimant_until_that_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr("crosscheck.batch.team.BEAT", 0)
    jobs, settled = {0: "a", 1: "b"}, set()
    with hold_folder(tmp_path, "array") as ours:
        we = Team(ours)
        share = we.share(jobs, settled.__contains__)
        with hold_folder(tmp_path, "array") as theirs:
            assert next(Team(theirs).share(jobs, settled.__contains__)) == 0
            assert [next(share), next(share)] == [1, None]
            we.finish("b", JobOutcome(verdict="failed", message="why"))
        assert list(share) == [0]
        assert Team(ours).failure("b").message == "why"
    assert [file.name for file in tmp_path.iterdir()] == [".lock"]


def test_only_the_same_work_in_the_same_array_makes_a_team(monkeypatch):
    def name(work, job, task):
        monkeypatch.setenv("SLURM_ARRAY_JOB_ID", job)
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", task)
        return team_name(work)

    assert name("study", "7", "0") == name("study", "7", "1")
    assert len({name("study", "7", "0"), name("other", "7", "0"), name("study", "8", "0")}) == 3
    monkeypatch.delenv("SLURM_ARRAY_TASK_ID")
    assert team_name("study") is None


@pytest.mark.parametrize("change", ["a case", "the order", "an override", "the release", "damage"])
def test_checked_jobs_are_remembered_only_for_the_same_study(processes, monkeypatch, change):
    folder, file = processes.folder, processes.study(seeds=[1, 2])
    study, overrides = load_study(file, {}, None), {}
    jobs = plan.valid_jobs(study, [], lambda *_: None)
    monkeypatch.setattr(plan, "_CHUNK", 1)
    plan.remember(jobs, study, folder)
    assert plan.remembered(load_study(file, {}, None), folder) == jobs
    if change == "a case":
        (folder / "tiny.toml").write_text((folder / "tiny.toml").read_text().replace("0.5", "0.25"))
    elif change == "the order":
        processes.study(seeds=[2, 1])
    elif change == "an override":
        overrides = {"check.paths": 5000}
    elif change == "the release":
        monkeypatch.setattr(plan, "own_version", lambda: "99")
    else:
        (folder / ".plan.json").write_text("[")
    assert plan.remembered(load_study(file, overrides, None), folder) is None


def test_a_result_records_its_threads(processes, monkeypatch):
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    threads = crosscheck.solve(processes.folder / "tiny.toml", backend="scipy", threads=2).threads
    assert {"each rank": "2", "MKL_NUM_THREADS": "3"}.items() <= threads.items()
