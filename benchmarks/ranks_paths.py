"""A long Monte Carlo run on two MPI ranks against one."""

import crosscheck
from benchmarks.harness import MAIN_CASE
from benchmarks.parallel import two_against_one
from levysde import load_case

SECONDS = 60  # of sampling on one core
TRIAL_PATHS = 20_000_000


def run(quick: bool) -> None:
    case = load_case(MAIN_CASE).replace(paths=TRIAL_PATHS)
    trials = [crosscheck.simulate(case, threads=1).timings["montecarlo"] for _ in range(2)]  # one compiles
    paths = float(f"{TRIAL_PATHS * (1 if quick else SECONDS) / trials[-1]:.1g}")
    print(f"crosscheck simulate {MAIN_CASE.name} --paths {paths:g} --no-report")
    words = ["simulate", MAIN_CASE, "--paths", paths, "--no-report"]
    two_against_one(words, 1 if quick else 5, lambda out: crosscheck.load_result(out).rows)
