"""One case on its way to a result: reading it, running the sides, and putting their numbers together."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from crosscheck.judging import sides, tightening
from crosscheck.judging.assumptions import assumptions
from crosscheck.judging.comparison import Comparison
from crosscheck.judging.explanation import explanation, summary
from crosscheck.judging.sides import Side
from crosscheck.judging.verdict import monte_carlo_width
from crosscheck.results import provenance
from crosscheck.results.result import Result
from crosscheck.results.source import CaseLike, Source
from levysde import Case, CaseError
from levysde.analysis.moments import require_finite_mean
from levysde.case import require_same_case, tolerance_of
from levysde.support import ranks
from levysde.support.ranks import Comm, Progress
from levysde.support.validation import whole_number

if TYPE_CHECKING:
    from montecarlo import Estimate
    from rothe import Solution

Backend: TypeAlias = Literal["dolfinx", "scipy"]

_MOST_THREADS = 4096


def validate(case: Case, *, rothe: bool = True) -> None:
    """Raise the `CaseError` that stops a job before it starts, if there is one."""
    if rothe and case.sde.states > 2:
        raise CaseError(
            f"sde.coefficient has {case.sde.states} states, and Rothe's method handles "
            "one or two. Use `crosscheck "
            "simulate` for Monte Carlo alone, or `crosscheck run --against "
            "TABLE.csv` to judge another solver."
        )
    require_finite_mean(case.query)


class Job:
    """Collects what the sides give. Every rank holds one and makes the same calls.

    `shared` holds the options on which the ranks must agree. `tolerance` is final once the sides have run.
    """

    def __init__(
        self,
        command: Literal["run", "solve", "simulate"],
        case: CaseLike,
        threads: int | None,
        comm: Comm,
        progress: Progress | None,
        *,
        rothe: bool,
        shared: Mapping[str, object],
    ) -> None:
        self.started = time.perf_counter()
        self.command, self.comm = command, comm
        self.progress: Progress = progress or (lambda *_: None)
        self.threads = None if threads is None else whole_number("threads", threads, 1, _MOST_THREADS)
        ranks.require_same(comm, "options", {"the call": command, **shared})
        self.source = ranks.on_all(comm, lambda: Source.of(case))
        self.case = self.source.case
        require_same_case(comm, self.case)
        with self.source.blamed():
            validate(self.case, rothe=rothe)
            self.tolerance = tolerance_of(self.case)
        self.other: Side | None = None  # Rothe, or the table in its place
        self.sampled: Side | None = None
        self._options: dict[str, object] = {}  # what the command that repeats the job needs
        self._details: dict[str, Any] = {}  # fields of the result
        self._timings: dict[str, float] = {}

    @contextmanager
    def _timed(self, name: str, doing: str) -> Iterator[None]:
        self.progress(doing, None)
        start = time.perf_counter()
        with self.source.blamed():
            yield
        self._timings[name] = round(time.perf_counter() - start, 3)

    def read_table(self, path: Path) -> None:
        from crosscheck.tables.matching import read_table

        self.other, self._details["against"] = ranks.on_root(self.comm, lambda: read_table(path, self.case))
        self._options["against"] = path

    def solve(self, accuracy: float | None, backend: Backend | None) -> "Solution":
        """Rothe's side. In a `run`, the accuracy follows from the tolerance."""
        with self._timed("rothe", "Rothe's method"):
            import rothe

            def solve(accuracy: float | None) -> "Solution":
                return rothe.solve(
                    self.case,
                    accuracy=accuracy,
                    backend=backend,
                    threads=self.threads,
                    comm=self.comm,
                    progress=self.progress,
                )

            solution = tightening.solved(self.case, solve) if self.command == "run" else solve(accuracy)
        self._details |= {"rothe": sides.rothe_run(self.case, solution), "backend": solution.backend}
        self._options |= {"accuracy": accuracy, "backend": backend}
        self.other = sides.rothe_side(solution)
        self.tolerance = tightening.rothe_tolerance(self.case, self.other)
        return solution

    def _width_for(self, tolerance: float) -> float:
        return monte_carlo_width(tolerance, self.other.error if self.other else 0)

    def simulate(self, law: Literal["exact", "chain"], budget: float | None, checkpoint: Path | None) -> None:
        """Monte Carlo's side. Unless Rothe has run, its values set the default tolerance."""
        with self._timed("montecarlo", "Monte Carlo"):
            from montecarlo.estimate import simulate

            def draw(width: float, budget: float | None, number: int) -> "Estimate":
                self.progress("Monte Carlo", None)
                cap: dict[str, Any] = {} if budget is None else {"budget": budget}
                return simulate(
                    self.case,
                    law=law,
                    width=width,
                    threads=self.threads,
                    comm=self.comm,
                    checkpoint=checkpoint
                    and ranks.on_root(self.comm, lambda: tightening.round_checkpoint(checkpoint, number)),
                    progress=self.progress,
                    **cap,
                )

            case = self.case.replace(tolerance=self.tolerance) if "rothe" in self._details else self.case
            estimate, self.sampled, self.tolerance = tightening.simulated(case, draw, self._width_for, budget)
        self._details["montecarlo"] = sides.monte_carlo_run(estimate)
        self._options |= {"law": None if law == "exact" else law, "budget": budget}

    def conclude(self, spectral: bool | None) -> Result:
        """The result, which rank 0 puts together and every rank gets."""
        return ranks.on_root(self.comm, lambda: self._result(spectral))

    def _result(self, spectral: bool | None) -> Result:
        case, simulation = self.case, self._details.get("montecarlo")
        trusted = simulation is None or simulation.finite_variance
        comparison = Comparison(case, self.tolerance, self.other, self.sampled, trusted)
        opinion = None
        if spectral or (spectral is None and comparison.verdict != "confirmed"):
            with self._timed("spectral", "Spectral reference"):
                from crosscheck.judging.third_opinion import consult

                opinion = consult(comparison)
        rows, count = (
            comparison.rows(opinion.reference if opinion else None),
            len(case.reported_steps) * len(case.points),
        )
        self._options["spectral"] = spectral if self.command == "run" else None
        return Result(
            command=self.command,
            verdict=comparison.verdict,
            confirms_zero=comparison.confirms_zero or None,
            reached=all(side.reached for side in comparison.sides),
            summary=summary(comparison, simulation),
            explanation=(*explanation(comparison, simulation), *(opinion.findings if opinion else ())),
            notes=tuple(note for side in comparison.sides for note in side.notes),
            tolerance=self.tolerance,
            confidence=case.confidence,
            z=case.z,
            rows=rows[:count],
            limit=rows[count:],
            deciding_row=comparison.deciding_row,
            budget=comparison.budget(),
            case=case.to_tables(),
            fingerprint=case.fingerprint(),
            assumptions=assumptions(case),
            seed=case.seed,
            ranks=ranks.size(self.comm),
            versions=provenance.versions(),
            timings=self._timings | {"total": round(time.perf_counter() - self.started, 3)},
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            repeat=provenance.repeat_command(self.command, self.source, self._options),
            **self._details,
        )
