"""A model, not a measurement: 1,000 MPI ranks, from parts that are measured here on one and two.

The network is assumed, as below. Start-up is taken to be as quick as here, and the file system to keep
up; on a cluster both depend on the site.
"""

import json
import math
import pickle
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import crosscheck
import montecarlo
from benchmarks.harness import MAIN_CASE, table
from benchmarks.parallel import TINY_CASE, on_ranks, seed_study
from crosscheck.batch import running
from crosscheck.batch.task import JobOutcome, Task
from crosscheck.parallel import launch
from levysde import load_case
from montecarlo.chain.level import Level
from montecarlo.engines.tally import Tally
from montecarlo.execution.scheduler import ROUND_SECONDS, Block, BlockScheduler

RANKS = 1000
LATENCY, BANDWIDTH = 5e-6, 1e9  # assumed: seconds a message, and bytes a second into each rank
CORE_HOURS = (1, 20)
BATCHES = ((10_000, 2.0), (10_000, 60.0), (100_000, 2.0))  # jobs, and the seconds that each takes
SUMMARY_SHARE = 0.01  # of its time that rank 0 spends on rewriting the summary


def instant_job(task: Task) -> JobOutcome:
    row = crosscheck.Row(step=1, point=(0.0,), rothe=1 / 3, montecarlo=1 / 3, difference=0.0, band=1 / 3)
    return JobOutcome(verdict="confirmed", message="Confirmed. " * 12, tolerance=1.0, row=row)


def rank_main(study: str) -> None:
    """Print rank 0's own CPU time for handing out jobs that take no time, and for the last summary."""
    comm, ticks = launch.start(), []
    running.perform = instant_job

    def progress(doing: str, _: float | None) -> None:
        if doing.startswith("Batch"):
            ticks.append(time.process_time())

    running.run_batch(study, out=Path(study).with_name("out"), report=False, comm=comm, progress=progress)
    if comm.rank == 0:
        print(json.dumps([ticks[-1] - ticks[0], time.process_time() - ticks[-1]]))


def _replay(paths: int, seconds_a_path: float) -> tuple[float, float, float]:
    """Seconds of sampling, adding up and messages, when the real scheduler plans for `RANKS` workers.

    No block is sampled. Each round takes as long as its busiest rank, and every rank then unpickles
    and adds every tally, which is done here for real.
    """
    start, run_blocks = BlockScheduler.__init__, BlockScheduler._round
    sampling, messages, sums = 0.0, 0.0, []

    def on_many(self: BlockScheduler, *arguments: object) -> None:
        start(self, *arguments)
        self.workers = RANKS

    def one_round(self: BlockScheduler, level: Level, blocks: list[Block]) -> dict[Block, Tally]:
        nonlocal sampling, messages
        sums[:] = sums or [run_blocks(self, level, blocks[:1])[blocks[0]].sums]
        busy, done = [0.0] * RANKS, {}
        for place, block in enumerate(blocks):
            if busy[place % RANKS] <= ROUND_SECONDS:
                busy[place % RANKS] += seconds_a_path * block.paths
                done[block] = Tally(block.paths, sums[0].copy())
        sent = pickle.dumps(done)
        sampling += max(busy)
        messages += 4 * math.log2(RANKS) * LATENCY + len(sent) / BANDWIDTH  # two allgathers of two phases
        return pickle.loads(sent)

    with patch.object(BlockScheduler, "__init__", on_many), patch.object(BlockScheduler, "_round", one_round):
        clock = time.process_time()
        montecarlo.simulate(load_case(MAIN_CASE).replace(paths=paths), law="chain", threads=1)
    return sampling, time.process_time() - clock, messages


def _monte_carlo(start_up: float, quick: bool) -> None:
    case = load_case(MAIN_CASE).replace(paths=1 << (20 if quick else 24))
    montecarlo.simulate(case.replace(paths=100), law="chain")
    clock = time.process_time()
    montecarlo.simulate(case, law="chain", threads=1)
    seconds_a_path = (time.process_time() - clock) / case.paths
    print(f"Measured: {seconds_a_path * 1e9:.0f} ns a path of the plain chain of {MAIN_CASE.name}.")
    rows = []
    for hours in (0.1,) if quick else CORE_HOURS:
        parts = _replay(int(3600 * hours / seconds_a_path), seconds_a_path)
        wall = start_up + sum(parts)
        rows.append([hours, *(f"{s:.1f}" for s in (*parts, wall)), f"{3600 * hours / RANKS / wall:.0%}"])
    header = ("core-hours", "sampling s", "adding up s", "messages s", "wall s (model)", "efficiency (model)")
    table(header, rows)


def _batch(start_up: float, hand_out: float, summary: float) -> None:
    print(
        f"\nMeasured on rank 0, for each job: {hand_out * 1e3:.2f} ms to hand it out and record it, ", end=""
    )
    print(f"{summary * 1e3:.2f} ms in the last summary.")
    rows = []
    for jobs, seconds in BATCHES:
        computing = math.ceil(jobs / RANKS) * seconds + RANKS * hand_out
        wall = start_up + max(computing, jobs * hand_out) / (1 - SUMMARY_SHARE) + 2 * jobs * summary
        rows.append([f"{jobs:,}", seconds, f"{wall:.0f}", f"{jobs * seconds / RANKS / wall:.0%}"])
    table(("jobs", "s a job", "wall s (model)", "efficiency (model)"), rows)


def run(quick: bool) -> None:
    print(
        f"Assumed: {LATENCY * 1e6:g} µs a message and {BANDWIDTH / 1e9:g} GB/s into each of {RANKS:,} ranks."
    )
    jobs = 200 if quick else 2000
    with tempfile.TemporaryDirectory() as name:
        study = seed_study(Path(name), TINY_CASE, jobs)
        program = f"from benchmarks.cluster_model import rank_main; rank_main({str(study)!r})"
        hand_out, summary = json.loads(on_ranks(2, "-c", program).output)
        study = seed_study(Path(name), TINY_CASE, 2)
        start_up = on_ranks(2, "-m", "crosscheck", "batch", study, "--out", Path(name, "two")).seconds
    print(f"Measured: {start_up:.1f} s to start and end (a batch of two tiny jobs on two ranks).")
    _monte_carlo(start_up, quick)
    _batch(start_up, hand_out / jobs, summary / jobs)
