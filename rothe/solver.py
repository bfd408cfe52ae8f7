"""The finite element side's entry point."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Literal

from threadpoolctl import ThreadpoolController

from levysde import Case, CaseError, ranks
from levysde.moments import require_finite_mean
from levysde.ranks import Comm, Progress
from levysde.reach import payoff_scale
from levysde.values import POSITIVE, whole_number
from rothe.adaptation import Adaptation
from rothe.backend import choose
from rothe.discretisation import Machine
from rothe.iterates import Iterates
from rothe.problem import Problem
from rothe.solution import Solution
from rothe.trial import DEGREES, FINE

_DEFAULT_ACCURACY = {1: 1e-6, 2: 1e-4}  # of the payoff's scale, by number of states
_BLAS_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


@cache
def _pools(_backend: str) -> ThreadpoolController:
    """The thread pools that are loaded once that back end is."""
    return ThreadpoolController()


def _one_blas_thread(backend: str) -> AbstractContextManager[object]:
    """The matrices are too small for threads to pay, unless the user says otherwise."""
    return nullcontext() if any(map(os.environ.get, _BLAS_SETTINGS)) else _pools(backend).limit(limits=1)


def solve(
    case: Case,
    *,
    accuracy: float | None = None,
    backend: Literal["dolfinx", "scipy"] | None = None,
    threads: int | None = None,
    comm: Comm = None,
    progress: Progress | None = None,
) -> Solution:
    """Solve (u_i - u_{i-1})/(T/n) = A_Y u_i with u_0 = f, and find E_x f(Y_T) if the case asks for the limit.

    This is the scheme of Ferreiro-Castilla, Kyprianou and Scheichl (arXiv:1309.1839, section 4.2),
    with every term implicit, on continuous elements of degree 6. The error falls like h^7 where the
    solution is smooth. A step costs O(N²) for N unknowns with one state, and about O(N) with two.

    Args:
        accuracy: the absolute error allowed at the case's points. By default it is 1e-6 of the
            payoff's scale for one state, and 1e-4 for two.
        backend: by default DOLFINx, wherever it can be used.
        threads: for the jumps of two states; by default every core, or one for each rank of `comm`.
        comm: an mpi4py communicator, all of whose ranks make this call and get the same result.
    """
    ranks.require_same_case(comm, case)
    ranks.require_same(comm, "options", {"accuracy": accuracy, "backend": backend})
    states = case.sde.states
    if states not in _DEFAULT_ACCURACY:
        raise CaseError(
            f"sde.coefficient has {states} rows, but finite elements cover only one or two states. "
            "Monte Carlo covers any number: use simulate, or judge another solver's table with --against."
        )
    require_finite_mean(case)
    if accuracy is None:
        accuracy = float(f"{_DEFAULT_ACCURACY[states] * payoff_scale(case):.0e}")
    problem = Problem(case, POSITIVE("accuracy", accuracy))
    problem.require_no_sticky_jump()
    if threads is None:
        threads = ranks.local_cores() if comm is None else 1
    comm = comm if ranks.size(comm) > 1 else None
    notes: list[str] = []
    chosen = choose(backend, states, DEGREES, comm, notes)
    shared = comm if states == 2 and chosen.name == "dolfinx" else None
    search = Adaptation(problem, Machine(chosen, shared, whole_number("threads", threads, 1, 4096)), progress)
    with _one_blas_thread(chosen.name):
        outcome = ranks.on_root(comm, search.run) if shared is None else search.run()
    shortfall = outcome.shortfall(problem.accuracy)
    iterates = Iterates(problem, outcome.mesh, FINE, outcome.level, chosen, outcome.iterates)
    return Solution(
        **vars(outcome.rows),
        limit=outcome.limit,
        accuracy=problem.accuracy,
        reached=shortfall is None,
        backend=chosen.name,
        degree=FINE,
        unknowns=iterates.space.size,
        domain=iterates.space.box,
        history=outcome.history,
        notes=(*notes, shortfall) if shortfall else tuple(notes),
        _iterates=iterates,
    )
