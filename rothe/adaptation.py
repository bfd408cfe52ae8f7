"""Refines the mesh, the quadrature and the domain, each as far as its own error asks."""

from dataclasses import dataclass

import numpy as np

from levysde import CaseError, limits, ranks
from levysde.arrays import Array
from levysde.ranks import Progress
from rothe import domain
from rothe.backend.base import NotSolved
from rothe.discretisation import Machine
from rothe.mesh import Mesh
from rothe.problem import Problem
from rothe.refinement import refined
from rothe.solution import Refinement, Values
from rothe.space import Space
from rothe.trial import COARSE, FINE, Trial, fine_mesh

_FIRST_LEVEL, _LAST_LEVEL = 2, 7
_MESH_SHARE = 0.75  # of the accuracy
_OTHER_SHARE = 0.1
_PATIENCE = 4  # tries without halving an error
_TRIES = 40
_LIMITING = {
    "mesh": "the mesh, as refining it further does not help or needs over {most:,} unknowns",
    "quadrature": "the quadrature, as the payoff or the solution is too rough for the finest rule",
    "domain": "the domain's cut, as a wider domain does not help: paths may explode",
    "time": "the extrapolation in n, as E f(Y_t) is not smooth in t near the horizon",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best trial, as plain data that can pass between ranks."""

    rows: Values
    limit: Values | None
    mesh: Mesh
    level: int
    iterates: dict[int, Array]
    history: tuple[Refinement, ...]
    shortfall: str | None


def _largest(trial: Trial) -> tuple[float, dict[str, float]]:
    """The largest error of any value, and the largest from each source."""
    parts = [trial.rows] if trial.limit is None else [trial.rows, trial.limit]
    sources = {
        source: max(float(part.budget[source].max()) for part in parts if source in part.budget)
        for source in parts[-1].budget
    }
    return max(float(part.errors.max()) for part in parts), sources


def _stalled(errors: list[float], patience: int) -> bool:
    return len(errors) > patience and min(errors[-patience:]) > min(errors[:-patience]) / 2


def _unknowns(mesh: Mesh) -> int:
    return Space(fine_mesh(mesh).edges, FINE).size


class Adaptation:
    """The search. Rank 0 takes each decision, so that rounding cannot part the ranks."""

    def __init__(self, problem: Problem, machine: Machine, progress: Progress | None) -> None:
        self.problem, self.machine, self.progress = problem, machine, progress
        self.most = limits.UNKNOWNS[problem.case.sde.states]
        self.history: list[Refinement] = []
        self.seen: dict[str, list[float]] = {source: [] for source in _LIMITING}
        self.caution = 1.0

    def run(self) -> Outcome:
        problem, comm = self.problem, self.machine.comm
        mesh, level = ranks.on_root(comm, self._first_mesh), _FIRST_LEVEL
        best: tuple[float, Outcome] | None = None
        for remaining in reversed(range(_TRIES)):
            if self.progress:
                self.progress(f"Rothe: {_unknowns(mesh):,} unknowns", None)
            try:
                trial = Trial(problem, mesh, level, self.machine)
                error = ranks.on_root(comm, lambda: float(trial.mesh_error.max()))  # noqa: B023
                finer = self._finer(trial, error) if remaining else None
                if finer is None:  # the other errors are measured only once the mesh is good
                    found = _largest(trial)
                    error, sources = ranks.on_root(comm, lambda: found)  # noqa: B023
            except NotSolved as failure:
                if best is not None:
                    break
                raise CaseError(
                    f"Rothe's equations for this case could not be solved ({failure}). Use more steps, "
                    "or cap coefficients and payoffs that grow very fast with min(...)."
                ) from None
            space = trial.fine.scheme.space
            self.history.append(Refinement(space.cells, space.size, error))
            if finer is not None:
                mesh = finer
                continue
            if best is None or error < best[0]:
                best = error, self._outcome(trial, error, sources)
            plan = None if error <= problem.accuracy else self._remedy(trial, sources)
            if plan is None:
                break
            mesh, level = plan
        assert best is not None
        return Outcome(**{**vars(best[1]), "history": tuple(self.history)})

    def _first_mesh(self) -> Mesh:
        mesh = Mesh.first(self.problem, domain.choose_box(self.problem))
        if _unknowns(mesh) > self.most:
            raise CaseError(
                f"Rothe's first mesh for this case needs {_unknowns(mesh):,} unknowns; the limit is "
                f"{self.most:,}. Ask for less accuracy, or use a payoff and coefficients with fewer kinks."
            )
        return mesh

    def _finer(self, trial: Trial, error: float, share: float = _MESH_SHARE) -> Mesh | None:
        """A mesh that should bring that error within its share, if one is needed and there is hope."""
        target = share * self.problem.accuracy
        self.seen["mesh"].append(error)
        if error <= target or _stalled(self.seen["mesh"], _PATIENCE):
            return None

        def choose() -> Mesh | None:
            errors = trial.indicators()
            wanted = float(np.clip(0.3 * target / error, 1e-3 if len(errors) == 1 else 1e-2, 0.3))
            for reduction in (wanted, 0.3):
                mesh = refined(trial.mesh, errors, COARSE, reduction)
                if _unknowns(trial.mesh) < _unknowns(mesh) <= self.most:
                    return mesh
            return None

        return ranks.on_root(self.machine.comm, choose)

    def _remedy(self, trial: Trial, sources: dict[str, float]) -> tuple[Mesh, int] | None:
        """The next mesh and quadrature level, or None if nothing more can be done."""
        problem, mesh, level = self.problem, trial.mesh, trial.level
        # No source is pressed far below one that cannot be helped.
        target = max(_OTHER_SHARE * problem.accuracy, max(sources.values()) / 30)
        for source in ("quadrature", "domain"):
            self.seen[source].append(sources[source])
        if sources["quadrature"] > target and level < _LAST_LEVEL:
            level += 1
        if sources["domain"] > target and not _stalled(self.seen["domain"], 2):
            self.caution *= 10 * sources["domain"] / target
            past_walls = _stalled(self.seen["domain"], 1)
            wider = ranks.on_root(
                self.machine.comm,
                lambda: trial.mesh.extended(
                    problem, domain.widened(problem, trial.mesh.box, self.caution, past_walls=past_walls)
                ),
            )
            mesh = wider if _unknowns(wider) <= self.most else mesh
        if mesh is trial.mesh and level == trial.level:
            self.seen["mesh"].pop()
            finer = self._finer(trial, sources["mesh"], 0.5) if sources["mesh"] > target else None
            return None if finer is None else (finer, level)
        return mesh, level

    def _outcome(self, trial: Trial, error: float, sources: dict[str, float]) -> Outcome:
        shortfall = None
        if error > self.problem.accuracy:
            limiting = _LIMITING[max(sources, key=sources.__getitem__)].format(most=self.most)
            shortfall = (
                f"Rothe reached an accuracy of {error:.2g}, not {self.problem.accuracy:.2g}. "
                f"It is limited by {limiting}."
            )
        fine = trial.fine
        return Outcome(trial.rows, trial.limit, fine.scheme.mesh, trial.level, fine.iterates, (), shortfall)
