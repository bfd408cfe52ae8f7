"""3,000 tiny jobs on two MPI ranks: does memory stay level, and do communicators leak? Needs Linux."""

import json
import os
import sys
import tempfile
from itertools import count, groupby
from pathlib import Path

from benchmarks.harness import table
from benchmarks.parallel import TINY_CASE, on_ranks, seed_study
from crosscheck.batch import running
from crosscheck.batch.task import JobOutcome, Task, perform
from crosscheck.parallel import dispatch, launch
from crosscheck.parallel.worker import Call

JOBS = 3000
MOST_COMMUNICATORS = 2100  # MPICH has room for about 2,048, so there a leak shows as fewer that are free

_calls = count(1)


def _probe(role: str) -> None:
    """Now and then, print this process's resident memory and how many communicators it can still make."""
    from mpi4py import MPI

    if (done := next(_calls)) not in (5, 10, 100) and done % 250:
        return
    megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
    made = []
    try:
        while len(made) < MOST_COMMUNICATORS:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    with Path(os.environ["PROBES"]).open("a") as log:
        log.write(json.dumps([role, os.getpid(), done, round(megabytes), len(made)]) + "\n")


def probed_job(task: Task) -> JobOutcome:
    outcome = perform(task)
    _probe("worker")
    return outcome


def rank_main(study: str) -> None:
    """`run_batch` as it is, with a probe after each call in the workers and in the ranks."""
    comm, relay = launch.start(), dispatch.Worker.run

    def probed_relay(worker: dispatch.Worker, call: Call) -> object:
        reply = relay(worker, call)
        if isinstance(reply, JobOutcome):
            _probe(f"rank {comm.rank}")
        return reply

    running.perform, dispatch.Worker.run = probed_job, probed_relay
    summary = running.run_batch(study, out=Path(study).with_name("out"), report=False, comm=comm)
    sys.exit(summary.exit_status)


def run(quick: bool) -> None:
    jobs = 30 if quick else JOBS
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PROBES"] = str(log := Path(folder, "probes"))
        study = seed_study(Path(folder), TINY_CASE, jobs)
        usage = on_ranks(2, "-c", f"from benchmarks.tiny_jobs import rank_main; rank_main({str(study)!r})")
        probes = sorted(map(json.loads, log.read_text().splitlines()))
    print(
        f"{jobs:,} jobs without reports, all confirmed: {usage.seconds:.0f} s, {usage.cpu_seconds:.0f} CPU s."
    )
    rows = []
    for (role, _), readings in groupby(probes, key=lambda probe: probe[:2]):
        columns = list(zip(*readings, strict=True))[2:]
        rows.append([role, *(" ".join(map(str, column)) for column in columns)])
    table(("process", "after its job number", "resident MB", "free communicators"), rows)
