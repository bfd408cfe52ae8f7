"""Large two-state solves with jumps on one, two and four MPI ranks: the speed-up, and the memory of a rank.

Two separate one-rank runs at once show what the machine's second core is worth to this work.
"""

import json
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

import rothe
from benchmarks.harness import peak_megabytes, table
from benchmarks.parallel import on_ranks
from benchmarks.solves import CASES
from crosscheck.audit.generated.problem import generate
from crosscheck.judging.sides import rothe_side
from crosscheck.parallel import launch
from levysde import Case, load_case
from levysde.support import ranks
from levysde.support.arrays import Array

# The jumps of the first depend on both states. The second has stable drivers, and so a wide domain.
ACCURACIES = {"plane_beta_kou": 3e-8, "plane_stable:40": 2e-5}


class Solve(NamedTuple):
    """The wall time of the solve alone, and the largest rank's MB: in all, and beyond its libraries."""

    unknowns: int
    values: list[float]
    seconds: float
    peak: float
    own: float


def _problem(name: str) -> tuple[Case, Array]:
    kind, _, number = name.partition(":")
    if number:
        problem = generate(kind, int(number))
        return *problem.cases, problem.truth
    truth = json.loads((CASES / "expected.json").read_text())[name]["rothe"]
    return load_case(CASES / f"{name}.toml"), np.ravel(truth)


def _own_peak() -> float:
    return peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))


def rank_main(name: str, accuracy: float) -> None:
    comm, (case, truth) = launch.start(), _problem(name)
    options = {"backend": "dolfinx", "comm": comm, "threads": 1}
    # Another case loads the libraries, whose size no number of ranks can share out.
    rothe.solve(load_case(CASES / "plane_two_clocks.toml"), accuracy=0.1, **options)
    idle, start = _own_peak(), time.perf_counter()
    solution = rothe.solve(case, accuracy=accuracy, **options)
    costs = comm.gather((time.perf_counter() - start, _own_peak(), _own_peak() - idle))
    if comm.rank == 0:
        side = rothe_side(solution)
        assert solution.reached and (np.abs(side.values - truth) <= side.error).all()
        print(json.dumps([solution.unknowns, side.values.tolist(), *np.max(costs, axis=0)]))


def solve(name: str, accuracy: float, count: int) -> Solve:
    program = f"from benchmarks.ranks_memory import rank_main; rank_main({name!r}, {accuracy})"
    return Solve(*json.loads(on_ranks(count, "-c", program).output))


def _rows(name: str, accuracy: float, counts: tuple[int, ...]) -> Iterator[tuple[object, ...]]:
    found = {count: solve(name, accuracy, count) for count in counts}
    for count, one in found.items():
        times = f"{one.seconds:.3g}", f"{found[1].seconds / one.seconds:.2f}"
        times = times if count <= ranks.local_cores() else ("too few cores", "")
        difference = np.abs(np.subtract(one.values, found[1].values)).max()
        yield count, f"{one.unknowns:,}", *times, round(one.peak), round(one.own), f"{difference:.1e}"
    with ThreadPoolExecutor(2) as pool:
        seconds = max(pool.map(lambda count: solve(name, accuracy, count).seconds, (1, 1)))
    yield "two separate runs", "", f"{seconds:.3g}", f"{2 * found[1].seconds / seconds:.2f}", "", "", ""


def run(quick: bool) -> None:
    if fault := rothe.backends()["dolfinx"]:
        print(f"Skipped: only DOLFINx distributes the problem, and {fault}.")
        return
    memory = "peak MB", "above the loaded libraries"
    header = "ranks", "unknowns", "wall s", "speed-up", *memory, "largest difference from one rank"
    for name, accuracy in ({"plane_beta_kou": 1e-2} if quick else ACCURACIES).items():
        print(f"\n{name} to {accuracy:g}, with one thread a rank. Memory is the largest rank's peak.")
        table(header, _rows(name, accuracy, (1, 2) if quick else (1, 2, 4)))
