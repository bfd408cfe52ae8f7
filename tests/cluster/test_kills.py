"""A large batch that is killed a hundred times ends with the summary of an unbroken one.

It needs neither Slurm nor root, and about half an hour of one core.
"""

import json
import os
import random
import signal
import subprocess
import sysconfig
import time
from pathlib import Path

import pytest

from crosscheck.batch.study import load_study

JOBS, KILLS = 10_000, 100
EARLY = 30  # of the kills fall at a random time after the start, and the others among the jobs
SCRIPTS = Path(sysconfig.get_path("scripts"))
BATCH = [SCRIPTS / "crosscheck", "batch", "study.toml", "--no-report", "--no-guide", "--backend=scipy"]
# The tolerance is over twenty standard errors, so no job is refuted or left open by chance.
CASE = """
driver = [{family = "brownian", sigma = 0.5}]
sde = {coefficient = 1, horizon = 1}
payoff = {f = "1 + y"}
check = {steps = 1, points = [0.0], paths = 1000, tolerance = 0.5}
"""


def start(folder, out, ranks=1):
    launcher = [SCRIPTS / "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    with (folder / f"{out}.log").open("a") as log:
        command = [*launcher, *BATCH, "--threads=1", f"--out={out}"]
        return subprocess.Popen(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0
        )


def identity(file):
    """Doing a job again makes a new file."""
    return file.stat().st_ino, file.stat().st_mtime_ns


@pytest.mark.slow
def test_ten_thousand_jobs_survive_a_hundred_kills(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "study.toml").write_text(f'cases = ["case.toml"]\n[sweep]\ncheck.seed = {[*range(JOBS)]}')
    names = [job.name for job in load_study(tmp_path / "study.toml", {}, None).jobs()]
    broken, unbroken, chance = tmp_path / "broken", tmp_path / "unbroken", random.Random(0)
    results = [broken / name / "result.json" for name in names]
    targets = iter(sorted(chance.sample(results[:-100], KILLS - EARLY), key=results.index))
    early, finished, start_up = set(chance.sample(range(KILLS), EARLY)), {}, 5.0

    for kill in range(KILLS):
        batch, began = start(tmp_path, "broken", ranks=chance.choice([1] * 9 + [2])), time.monotonic()
        if kill in early:
            time.sleep(chance.uniform(0, start_up))
        else:
            wait_for(next(file for file in results if file not in finished), batch)
            start_up = time.monotonic() - began
            wait_for(next(targets), batch)
            time.sleep(chance.uniform(0, 0.2))  # a few jobs' time, so as to fall anywhere within one
        assert batch.poll() is None, (tmp_path / "broken.log").read_text()
        number = chance.choice([signal.SIGKILL] * 4 + [signal.SIGTERM])
        chance.choice([os.kill, os.killpg])(batch.pid, number)
        batch.wait()  # and the next starts at once, while workers of this one may still be there
        finished |= {file: identity(file) for file in results if file not in finished and file.exists()}
        print(f"kill {kill + 1}: {number.name}, with {len(finished)} jobs finished", flush=True)

    assert start(tmp_path, "broken").wait() == start(tmp_path, "unbroken").wait() == 0
    assert json.loads((broken / "batch.json").read_text())["counts"]["confirmed"] == JOBS
    assert finished == {file: identity(file) for file in finished}
    for name in ["summary.csv", *(f"{name}/table.csv" for name in names)]:
        assert (broken / name).read_bytes() == (unbroken / name).read_bytes(), name
    assert {file.relative_to(broken) for file in broken.rglob("*")} == {
        file.relative_to(unbroken) for file in unbroken.rglob("*")
    }


def wait_for(file, batch):
    while not file.exists() and batch.poll() is None:
        time.sleep(0.05)
