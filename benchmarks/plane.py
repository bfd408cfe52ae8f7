"""The audit's problems in two states: the distribution of Rothe's time, and its errors as shares of its bars.

Each is solved on one core to the accuracy that the audit asks. Times are CPU times, with libraries loaded.
"""

import time
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.harness import one_core, table
from crosscheck.audit.generated.kinds import SERIES
from crosscheck.audit.generated.problem import generate
from crosscheck.audit.generated.subjects import problems_named
from crosscheck.audit.sides import solution
from crosscheck.judging.sides import rothe_side

KINDS = ("rotation", "joint_jumps", "box", "manufactured_plane", *(kind.__name__ for kind in SERIES["plane"]))
COUNT = 10  # of each kind: the first that its series has


class Timed(NamedTuple):
    seconds: float
    number: int
    reached: bool
    share: float


def _timed(kind: str, number: int) -> Timed:
    problem = generate(kind, number)
    start = time.process_time()
    found = solution(*problem.cases)
    seconds, side = time.process_time() - start, rothe_side(found)
    shares = np.abs(side.values - problem.truth) / (side.error + problem.accuracy)
    return Timed(seconds, number, found.reached, shares.max())


def _row(name: str, solves: list[Timed]) -> tuple[object, ...]:
    times, worst = [one.seconds for one in solves], max(solves)
    counts = len(solves), sum(one.reached for one in solves)
    share = max(one.share for one in solves)
    return name, *counts, f"{median(times):.1f}", f"{worst.seconds:.1f}", worst.number, f"{share:.2g}"


def run(quick: bool) -> None:
    kinds, count = (("box", "plane_average"), 2) if quick else (KINDS, COUNT)
    numbers = range(count * max(map(len, SERIES.values())))
    with one_core():
        _timed("box", 0)
        found = {kind: [_timed(*one) for one in problems_named(kind, numbers)[:count]] for kind in kinds}
    found["all"] = [one for solves in found.values() for one in solves]
    header = "kind", "problems", "reached", "median s", "worst s", "its number", "worst error over its bar"
    table(header, (_row(*item) for item in found.items()))
    assert max(one.share for one in found["all"]) <= 1, "an error is outside its bar"
