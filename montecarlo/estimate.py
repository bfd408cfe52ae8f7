"""The Monte Carlo side's entry point and its result."""

import hashlib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from levysde import Case, CaseError, SetupError, ranks
from levysde.arrays import Array
from levysde.errors import shown
from levysde.moments import require_finite_mean, variance_doubt
from levysde.ranks import Comm, Progress
from levysde.reach import tolerance_of
from levysde.values import POSITIVE, whole_number
from montecarlo.blocks import Sampling
from montecarlo.codegen import headers
from montecarlo.compiled import CompiledEngine
from montecarlo.engine import Engine
from montecarlo.interpreted import NumpyEngine
from montecarlo.ladder import Ladder, Planner
from montecarlo.ledger import Ledger
from montecarlo.scheme import Clock, Scheme

BUDGET = 2e11  # steps: a few minutes on one core
_PATHS_WITHOUT_VARIANCE = 1 << 20
_CHECKPOINT_FORMAT = "1"


@dataclass(frozen=True)
class LevelSummary:
    """One level, at its worst row: the largest |mean|, variance and kurtosis. `cost` is in steps."""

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
    """

    values: Array
    stderr: Array
    bias: Array
    sampler_bias: float
    levels: tuple[LevelSummary, ...]


@dataclass(frozen=True, eq=False)
class Estimate(Means):
    """What `simulate` returns. `new_paths` counts those that did not come from a checkpoint."""

    limit: Means | None
    law: str
    clock: Clock
    engine: str
    finite_variance: bool
    new_paths: int
    notes: tuple[str, ...]


def _means(ladder: Ladder, shape: tuple[int, ...]) -> Means:
    summaries = tuple(
        LevelSummary(
            level.refinement,
            tally.paths,
            float(np.abs(mean).max()),
            float(noise.variance.max()),
            float(tally.kurtosis.max()),
            float(cost * tally.paths),
        )
        for level, tally, noise, mean, cost in zip(
            ladder.levels, ladder.tallies, ladder.noises, ladder.means, ladder.costs, strict=True
        )
    )
    values, stderr, bias = (part.reshape(shape) for part in (ladder.values, ladder.stderr, ladder.bias))
    return Means(values, stderr, bias, ladder.sampler_bias, summaries)


def _engine(scheme: Scheme, comm: Comm, notes: list[str]) -> Engine:
    """The compiled engine if every rank can have it. Rank 0 builds it first, for those that share its cache."""
    if not scheme.case.all_formulas:
        return NumpyEngine(scheme)
    try:
        if ranks.size(comm) > 1:
            ranks.on_root(comm, lambda: CompiledEngine(scheme).name)
        return ranks.together(comm, lambda: CompiledEngine(scheme))
    except SetupError as error:
        notes.append(f"Monte Carlo ran in NumPy, which is far slower, because {error}.")
        return NumpyEngine(scheme)


def _identity(engine: Engine) -> str:
    """All that decides a level's numbers, so that a checkpoint serves no other simulation."""
    scheme = engine.scheme
    problem = scheme.case.replace(limit=False).fingerprint()
    parts = (problem, scheme.case.seed, scheme.clock, scheme.drift_cap, engine.name, _CHECKPOINT_FORMAT)
    kernel = headers("maths.h", "random.h", "samplers.h", "chain.h", "chain.c")
    return hashlib.sha256(repr((parts, kernel)).encode()).hexdigest()


def simulate(
    case: Case,
    *,
    law: Literal["exact", "chain"] = "exact",
    clock: Literal["separate"] | None = None,
    width: float | None = None,
    budget: float = BUDGET,
    threads: int | None = None,
    comm: Comm = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate E_x f(Y_{t_i}) for the case's steps and points, and E_x f(Y_T) if it asks for the limit.

    The chain of Ferreiro-Castilla, Kyprianou and Scheichl (arXiv:1309.1839, equation 2.3) is run at
    M times the rate n/T and thinned to the arrivals t_i. Its O(1/M) bias is extrapolated away over
    coupled levels, at a cost of O(1/width²).

    Args:
        law: "chain" gives the paper's plain chain (M = 1), whose means are O(1/n) from those of Y.
        clock: "separate" gives each driver its own exponential time, even where they could share one.
        width: what z·stderr + bias should fit into; by default half the case's tolerance.
            It decides the number of paths unless the case does.
        budget: the most work, in steps of the chain, to spend on reaching `width`.
        threads: by default every core, or one for each rank of `comm`.
        comm: an mpi4py communicator, all of whose ranks make this call and get the same result.
        checkpoint: a file that keeps the work done, for a later call to go on from.
    """
    if law not in ("exact", "chain") or clock not in (None, "separate"):
        raise CaseError(
            f"law must be 'exact' or 'chain', and clock 'separate' or None, not {shown((law, clock))}."
        )
    require_finite_mean(case)
    target = tolerance_of(case) / 2 if width is None else POSITIVE("width", width)
    budget = POSITIVE("budget", budget)
    if threads is None:
        threads = ranks.local_cores() if ranks.size(comm) == 1 and case.all_formulas else 1
    doubt = variance_doubt(case)
    notes = [doubt] if doubt else []
    engine = _engine(Scheme.of(case, plain=law == "chain", clock=clock), comm, notes)
    ledger = ranks.on_root(
        comm, Ledger(_identity(engine), None if checkpoint is None else Path(checkpoint)).restored
    )
    sampling = Sampling(engine, ledger, comm, whole_number("threads", threads, 1, 4096), progress)
    paths = case.paths or (_PATHS_WITHOUT_VARIANCE if doubt else None)

    def estimate(*, refine: bool, terminal: bool) -> Means:
        planner = Planner(sampling, case.z, refine=refine, terminal=terminal)
        ladder, needed = (planner.with_paths(paths, target), 0.0) if paths else planner.within(target, budget)
        if not paths and ladder.width > target:
            notes.append(
                f"Monte Carlo stopped at a band of {ladder.width:.2g}{' for the limit' if terminal else ''}: "
                f"{target:.2g} would take about {needed:.1g} steps, and the budget is {budget:.1g}."
            )
        return _means(ladder, (-1,) if terminal else (-1, len(case.points)))

    rows = estimate(refine=law == "exact" and not engine.scheme.exact, terminal=False)
    limit = estimate(refine=True, terminal=True) if case.limit else None
    ranks.on_root(comm, ledger.save)
    return Estimate(
        **vars(rows),
        limit=limit,
        law=law,
        clock=engine.scheme.clock,
        engine=engine.name,
        finite_variance=doubt is None,
        new_paths=sampling.drawn,
        notes=tuple(notes),
    )
