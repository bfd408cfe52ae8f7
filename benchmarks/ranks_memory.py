"""Peak memory per rank of a two-state Rothe solve, on one, two and four MPI ranks."""

import json
import resource

import numpy as np

import rothe
from benchmarks.harness import ROOT, peak_megabytes, table
from benchmarks.parallel import on_ranks
from crosscheck.parallel import launch
from levysde import load_case

CASE = ROOT / "tests" / "cases" / "plane_beta_kou.toml"
ACCURACY = 1e-5


def _own_peak() -> float:
    return peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))


def rank_main(accuracy: float) -> None:
    comm = launch.start()
    rothe.backends()  # loads the libraries, whose size no number of ranks can share out
    idle = _own_peak()
    solution = rothe.solve(load_case(CASE), accuracy=accuracy, backend="dolfinx", comm=comm)
    peaks = comm.gather((_own_peak(), _own_peak() - idle))
    if comm.rank == 0:
        print(json.dumps([solution.unknowns, solution.values.tolist(), *np.max(peaks, axis=0)]))


def run(quick: bool) -> None:
    if fault := rothe.backends()["dolfinx"]:
        print(f"Skipped: only DOLFINx distributes the problem, and {fault}.")
        return
    accuracy = 1e-2 if quick else ACCURACY
    rothe.solve(load_case(CASE), accuracy=0.1)  # fills the compile cache
    program = f"from benchmarks.ranks_memory import rank_main; rank_main({accuracy})"
    found = {ranks: json.loads(on_ranks(ranks, "-c", program).output) for ranks in (1, 2, 4)[: 3 - quick]}
    print(f"{CASE.name} to {accuracy:g}; the largest rank's peak resident memory.")
    table(
        ("ranks", "unknowns", "peak MB", "above the loaded libraries", "largest difference from one rank"),
        (
            (
                ranks,
                f"{size:,}",
                round(peak),
                round(own),
                f"{np.abs(np.subtract(values, found[1][1])).max():.1e}",
            )
            for ranks, (size, values, peak, own) in found.items()
        ),
    )
