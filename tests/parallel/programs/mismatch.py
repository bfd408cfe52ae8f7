"""Makes calls whose arguments depend on the rank, and prints how each is refused."""

from functools import partial

import numpy as np
from mpi4py import MPI

import crosscheck
from levysde import SetupError, load_case

comm = MPI.COMM_WORLD
case = load_case("tiny.toml")
for call in (
    partial(crosscheck.solve, case.replace(payoff=lambda y: np.cos(y + comm.rank))),
    partial(crosscheck.simulate, case.replace(seed=comm.rank)),
    partial(crosscheck.run, case, budget=1e6 + comm.rank),
    partial(crosscheck.run_batch, "study.toml", out="out", check={"paths": 100 + comm.rank}),
):
    try:
        call(comm=comm)
    except SetupError as error:
        if comm.rank == 0:
            print(error)
