"""Prints Monte Carlo's numbers, bit for bit, for cases with many blocks, with levels, and with one block."""

import json
import sys

from crosscheck.parallel import launch

comm = launch.start()

import reference  # noqa: E402

import montecarlo  # noqa: E402 - after the thread pools are sized

if comm is not None and comm.rank == 1:  # a slow rank, which leaves most of its blocks to the others
    montecarlo.execution.scheduler.ROUND_SECONDS = 0

CASES = {
    "chosen paths": reference.case("beta_sine", steps=4, tolerance=0.01, limit=True),
    "two states": reference.case("plane_beta_kou", steps=2, paths=30_001),
    "fewer blocks than ranks": reference.case("beta_constant", steps=2, paths=100),
}
numbers = {}
for name, case in CASES.items():
    estimate = montecarlo.simulate(case, threads=int(sys.argv[1]), comm=comm)
    parts = [estimate, *([estimate.limit] if case.limit else [])]
    numbers[name] = [array.tobytes().hex() for p in parts for array in (p.values, p.stderr, p.bias)]
everyones = [numbers] if comm is None else comm.gather(numbers)
if everyones:
    print(json.dumps(everyones))
