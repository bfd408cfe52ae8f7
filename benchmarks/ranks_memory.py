"""One large two-state solve with jumps: a rank's memory on one, two and four MPI ranks, and the time."""

import json
import resource
import time

import numpy as np

import rothe
from benchmarks.harness import peak_megabytes, table
from benchmarks.parallel import on_ranks
from benchmarks.solves import CASES
from crosscheck.parallel import launch
from levysde import load_case
from levysde.support import ranks

NAME, ACCURACY = "plane_beta_kou", 3e-8


def _own_peak() -> float:
    return peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))


def rank_main(accuracy: float) -> None:
    comm = launch.start()
    options = {"backend": "dolfinx", "comm": comm, "threads": 1}
    # Another case loads the libraries, whose size no number of ranks can share out.
    rothe.solve(load_case(CASES / "plane_two_clocks.toml"), accuracy=0.1, **options)
    idle, start = _own_peak(), time.perf_counter()
    solution = rothe.solve(load_case(CASES / f"{NAME}.toml"), accuracy=accuracy, **options)
    costs = comm.gather((time.perf_counter() - start, _own_peak(), _own_peak() - idle))
    if comm.rank == 0:
        true = json.loads((CASES / "expected.json").read_text())[NAME]["rothe"]
        assert solution.reached and (np.abs(solution.values - true) <= solution.errors).all()
        print(json.dumps([solution.unknowns, solution.values.tolist(), *np.max(costs, axis=0)]))


def run(quick: bool) -> None:
    if fault := rothe.backends()["dolfinx"]:
        print(f"Skipped: only DOLFINx distributes the problem, and {fault}.")
        return
    accuracy = 1e-2 if quick else ACCURACY
    program = f"from benchmarks.ranks_memory import rank_main; rank_main({accuracy})"
    found = {count: json.loads(on_ranks(count, "-c", program).output) for count in (1, 2, 4)[: 3 - quick]}
    print(f"{NAME} to {accuracy:g}, with one thread a rank. Memory is the largest rank's peak.")
    rows, (_, values_alone, seconds_alone, *_) = [], found[1]
    for count, (size, values, seconds, peak, own) in found.items():
        times = f"{seconds:.3g}", f"{seconds_alone / seconds:.2f}"
        times = times if count <= ranks.local_cores() else ("too few cores", "")
        difference = np.abs(np.subtract(values, values_alone)).max()
        rows.append((count, f"{size:,}", *times, round(peak), round(own), f"{difference:.1e}"))
    memory = "peak MB", "above the loaded libraries"
    table(("ranks", "unknowns", "wall s", "speed-up", *memory, "largest difference from one rank"), rows)
