"""The Monte Carlo side's entry point and its result."""

import hashlib
import math
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from levysde import Case, CaseError, SetupError
from levysde.analysis.moments import require_finite_mean, variance_doubt
from levysde.case import require_same_case, tolerance_of
from levysde.errors import quote
from levysde.support import ranks
from levysde.support.arrays import Array
from levysde.support.ranks import Comm, Progress
from levysde.support.validation import POSITIVE
from montecarlo.chain.boundaries import stopped_at_once
from montecarlo.chain.scheme import Clock, Scheme
from montecarlo.chain.step import EulerStep
from montecarlo.engines.base import Engine
from montecarlo.engines.compiled import CompiledEngine
from montecarlo.engines.interpreted import NumpyEngine
from montecarlo.execution.checkpoint import Checkpoint
from montecarlo.execution.scheduler import BlockScheduler
from montecarlo.multilevel.planner import Planner, run_all
from montecarlo.multilevel.sampler_bias import tuned

BUDGET = 1e11  # steps: a few minutes on one core
_PATHS_WITHOUT_VARIANCE = 1 << 20  # no band can be met, and these show the value in about a second
_CHECKPOINT_FORMAT = "2"  # format 1 may hold the mixed work of ranks with different cases
_MARGIN = 2.5  # on a forecast of the work: 2 for a pilot's variances, and 1.25 for rounding to one digit


@dataclass(frozen=True)
class LevelSummary:
    """One level, at its worst row: the largest |mean|, variance and kurtosis. `cost` is in steps.

    `refinement` is its rate as a multiple of n/T; for the limit, of `Means.arrivals`/T.
    """

    refinement: int
    paths: int
    mean: float
    variance: float
    kurtosis: float
    cost: float


@dataclass(frozen=True, eq=False)
class Means:
    """Estimates with axes (reported step, point), or (point,) for the limit.

    `bias` bounds the error of the extrapolation and, as `sampler_bias`, that of the samplers.
    `arrivals` is the number of gamma times to a horizon: n, or what was chosen for the limit, which
    is 1 if its steps end at T itself. A bias that was not seen to converge is infinite.
    """

    values: Array
    stderr: Array
    bias: Array
    sampler_bias: float
    levels: tuple[LevelSummary, ...]
    arrivals: int


@dataclass(frozen=True, eq=False)
class Estimate(Means):
    """What `simulate` returns. `new_paths` counts those that did not come from a checkpoint.

    `work` is all the steps behind it, pilots included. `needed` is a budget that should reach the
    width, if this one did not and another would.
    """

    limit: Means | None
    law: str
    clock: Clock
    engine: str
    finite_variance: bool
    new_paths: int
    notes: tuple[str, ...]
    needed: float | None = None
    work: float = 0.0


def _means(planner: Planner, shape: tuple[int, ...], *, trusted: bool) -> Means:
    """The planner's estimates. At a point where paths are stopped at once, all of them are 0."""
    found, summaries = planner.estimator, []
    for k, (level, tally) in enumerate(zip(found.levels, found.tallies, strict=True)):
        sizes = np.abs(found.means[k]), found.errors[k].variance, tally.kurtosis, found.costs[k] * tally.paths
        summaries.append(LevelSummary(level.refinement, tally.paths, *(float(size.max()) for size in sizes)))
    bias = found.bias if trusted and not planner.unbounded else np.full_like(found.bias, math.inf)
    stopped = stopped_at_once(planner.query)
    values, stderr, bias = (
        np.where(stopped, 0, x.reshape(shape)) for x in (found.values, found.stderr, bias)
    )
    return Means(values, stderr, bias, found.sampler_bias, tuple(summaries), planner.observation.arrivals)


def _engine(scheme: Scheme, comm: Comm, threads: int, notes: list[str]) -> Engine:
    """The compiled engine if every rank can have it. Rank 0 builds it first, for a shared cache."""
    if not scheme.query.problem.all_formulas:
        return NumpyEngine(scheme)
    try:
        if ranks.size(comm) > 1:
            ranks.on_root(comm, lambda: CompiledEngine(scheme).name)
        return ranks.on_all(comm, lambda: CompiledEngine(scheme, threads))
    except SetupError as error:
        notes.append(f"Monte Carlo ran in NumPy, which is far slower, because {error}.")
        return NumpyEngine(scheme)


def _identity(case: Case, engine: Engine) -> str:
    """All that decides a level's numbers, so that a checkpoint serves no other simulation."""
    scheme = engine.scheme
    problem = case.replace(limit=False).fingerprint()
    parts = (problem, case.seed, scheme.clock, scheme.plain, engine.name, _CHECKPOINT_FORMAT)
    tables = [sampler.table().tobytes() for sampler in scheme.samplers(case.rate)]
    return hashlib.sha256(repr((parts, engine.sources[:2], tables)).encode()).hexdigest()


def simulate(
    case: Case,
    *,
    law: Literal["exact", "chain"] = "exact",
    clock: Literal["separate"] | None = None,
    width: float | None = None,
    budget: float | None = None,
    threads: int | None = None,
    comm: Comm = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate E_x f(Y_{t_i}) for the case's steps and points, and E_x f(Y_T) if it asks for the limit.

    The chain of Ferreiro-Castilla, Kyprianou and Scheichl (arXiv:1309.1839, equation 5) is run at
    M times the rate n/T and thinned to the arrivals t_i. Its O(1/M) bias is extrapolated away over
    coupled levels, at a cost of O(1/width²).

    Args:
        law: "chain" gives the paper's plain chain (M = 1), whose means are O(1/n) from those of Y.
        clock: "separate" gives each driver its own exponential time, even where they could share one.
        width: what z·stderr + bias should fit into; by default half the case's tolerance.
            It decides the number of paths unless the case does.
        budget: the most work, in steps of the chain, for the table and the limit together. By default
            it is 1e11, or whatever the case's own number of paths takes.
        threads: by default every core; one if there is a `comm`, or a Python function.
        comm: an mpi4py communicator, all of whose ranks make this call and get the same result.
        checkpoint: a file that keeps the work done, for a later call to go on from.
    """
    if law not in ("exact", "chain") or clock not in (None, "separate"):
        raise CaseError(
            f"law must be 'exact' or 'chain', and clock 'separate' or None, not {quote((law, clock))}."
        )
    require_same_case(comm, case)
    ranks.require_same(comm, "options", {"law": law, "clock": clock, "width": width, "budget": budget})
    case.sde.dynamics.require_only(*EulerStep.TREATED, method="Monte Carlo")
    require_finite_mean(case.query)
    target = tolerance_of(case) / 2 if width is None else POSITIVE("width", width)
    budget = (math.inf if case.paths else BUDGET) if budget is None else POSITIVE("budget", budget)
    threads = ranks.thread_count(threads if threads is not None or case.all_formulas else 1, comm)
    doubt = variance_doubt(case.query)
    notes = [doubt] if doubt else []
    scheme = tuned(Scheme.of(case.query, plain=law == "chain", clock=clock), target)
    engine = _engine(scheme, comm, threads, notes)
    file = None if checkpoint is None else Path(checkpoint)
    kept = ranks.on_root(comm, lambda: Checkpoint(_identity(case, engine) if file else "", file))
    ranks.on_root(comm, kept.save)  # so that a file that cannot be written is found before the work
    notes += [kept.passed_over] if kept.passed_over else []
    scheduler = BlockScheduler(engine, case.seed, kept, comm, threads, progress)
    paths = case.paths or (_PATHS_WITHOUT_VARIANCE if doubt else None)
    planner = partial(Planner, scheduler, target, case.z, budget / (1 + case.limit))
    try:
        planners = [planner(refine=law == "exact" and not scheme.exact).for_table(paths)]
        planners += [planner(refine=not scheme.exact).for_limit(paths)] if case.limit else []
        run_all(planners, paths, budget)
    except KeyboardInterrupt:
        if ranks.rank(comm) == 0:
            kept.save()
        raise
    ranks.on_root(comm, kept.save)
    named = zip(("Monte Carlo", "The Monte Carlo limit"), planners, strict=False)
    shortfalls = [f"{name} {lack}" for name, one in named if not doubt and (lack := one.shortfall(paths))]
    needed = _MARGIN * max(sum(max(one.overhead + one.needed, one.work) for one in planners), budget)
    return Estimate(
        **vars(_means(planners[0], (-1, len(case.points)), trusted=not doubt)),
        limit=_means(planners[1], (-1,), trusted=not doubt) if case.limit else None,
        needed=float(f"{needed:.1g}") if shortfalls and needed < math.inf else None,
        work=sum(one.work for one in planners),
        law=law,
        clock=scheme.clock,
        engine=engine.name,
        finite_variance=doubt is None,
        new_paths=scheduler.drawn,
        notes=(*notes, *shortfalls),
    )
