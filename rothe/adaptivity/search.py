"""Refines the mesh, the quadrature and the domain, each as far as its own error asks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from levysde import CaseError, limits
from levysde.support import ranks
from levysde.support.arrays import Array
from levysde.support.ranks import Progress
from rothe.adaptivity.estimation import COARSE, FINE, Trial, fine_mesh
from rothe.adaptivity.refinement import refined
from rothe.backend.base import NotSolved
from rothe.fem import domain
from rothe.fem.mesh import Mesh
from rothe.fem.setting import Setting
from rothe.fem.space import Space
from rothe.solution import Refinement, Values
from rothe.stepping.discretisation import Machine

_FIRST_LEVEL, _LAST_LEVEL = 2, 7
_MESH_SHARE = 0.75  # of the accuracy
_OTHER_SHARE = 0.1
_PATIENCE = 4  # tries without halving an error
_ROUNDS = 10
_FULL = 0.8  # of the most unknowns: the rest would cost a whole solve for next to nothing
_SEEN_TO_FALL = 2  # by this factor an error must have fallen; on a mesh that is too coarse it rises
_ASYMPTOTIC = 0.1  # of the payoff's scale: solutions that differ by more have not begun to converge
_FAINT = 1e-4  # of the payoff's scale: a missed feature that shows so little is below any mesh's sight
_LIMITING = {
    "mesh": "the mesh, as refining it further does not help or needs over {most:,} unknowns",
    "quadrature": "the quadrature, as the payoff or the solution is too rough for the finest rule",
    "domain": "the domain's cut, as a wider domain does not help: paths may explode",
    "time": "the evolution in time, as the motion is too fast to follow up to the horizon",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best trial, as plain data that can pass between ranks."""

    rows: Values
    limit: Values | None
    mesh: Mesh
    level: int
    iterates: dict[int, Array]
    history: tuple[Refinement, ...] = ()

    @property
    def _parts(self) -> list[Values]:
        return [self.rows] if self.limit is None else [self.rows, self.limit]

    @property
    def error(self) -> float:
        return max(float(part.errors.max()) for part in self._parts)

    @property
    def sources(self) -> dict[str, float]:
        """The largest error of any value from each source."""
        budgets = [part.budget for part in self._parts]
        return {source: max(float(np.max(b.get(source, 0))) for b in budgets) for source in budgets[-1]}

    def shortfall(self, accuracy: float) -> str | None:
        """Why that accuracy is not reached, if it is not."""
        if self.error <= accuracy:
            return None
        most = limits.UNKNOWNS[len(self.mesh.edges)]
        cause = _LIMITING[max(self.sources, key=self.sources.__getitem__)].format(most=most)
        if self.error == math.inf:
            return f"Rothe's limit has no finite error bar: it was not seen to converge, owing to {cause}."
        return f"Rothe reached an accuracy of {self.error:.2g}, not {accuracy:.2g}. It is limited by {cause}."

    def unless_unsettled(self, earlier: Sequence["Outcome"], setting: Setting) -> "Outcome":
        """With no finite bar on a limit that has neither met the accuracy nor been seen to converge.

        Two meshes that are both too coarse for a feature differ by less than either's error.
        """
        if self.limit is None:
            return self
        errors = self.limit.budget["mesh"]
        before = np.max(
            [0 * errors, *(other.limit.budget["mesh"] for other in earlier if other.limit)], axis=0
        )
        falling = (_SEEN_TO_FALL * errors < before) & (errors < _ASYMPTOTIC * setting.scale)
        settled = falling | (errors <= max(setting.accuracy, _FAINT * setting.scale))
        budget = self.limit.budget | {"mesh": np.where(settled, errors, math.inf)}
        return replace(self, limit=Values.of(self.limit.values, budget))


def _stalled(errors: list[float], patience: int) -> bool:
    return len(errors) > patience and min(errors[-patience:]) > min(errors[:-patience]) / 2


def _unknowns(mesh: Mesh) -> int:
    return Space(fine_mesh(mesh).edges, FINE).size


class Adaptation:
    """The search. Rank 0 takes each decision, so that rounding cannot part the ranks."""

    def __init__(self, setting: Setting, machine: Machine, progress: Progress | None) -> None:
        self.setting, self.machine, self.progress = setting, machine, progress
        self.most = limits.UNKNOWNS[setting.query.states]
        self.history: list[Refinement] = []
        self.seen: dict[str, list[float]] = {source: [] for source in _LIMITING}
        self.caution = 1.0
        self.exhausted = False  # refining the mesh has stopped helping

    def run(self) -> Outcome:
        mesh, level = ranks.on_root(self.machine.comm, self._first_mesh), _FIRST_LEVEL
        outcomes: list[Outcome] = []
        try:
            for _ in range(_ROUNDS):
                trial = self._refine(mesh, level)
                outcome = self._measure(trial)
                outcomes.append(outcome)
                plan = (
                    None if outcome.error <= self.setting.accuracy else self._remedy(trial, outcome.sources)
                )
                if plan is None:
                    break
                mesh, level = plan
        except NotSolved as failure:
            if not outcomes:
                raise CaseError(
                    f"Rothe's equations for this case could not be solved ({failure}). Use more steps, "
                    "or cap coefficients and payoffs that grow very fast with min(...)."
                ) from None
        judged = [one.unless_unsettled(outcomes[:k], self.setting) for k, one in enumerate(outcomes)]
        best = min(reversed(judged), key=lambda outcome: outcome.error)
        return replace(best, history=tuple(self.history))

    def _refine(self, mesh: Mesh, level: int) -> Trial:
        """The best trial from refining that mesh for as long as its error asks and falls."""
        errors: list[float] = []
        finer: Mesh | None = mesh
        while finer is not None:
            if self.progress:
                self.progress(f"Rothe: {_unknowns(finer):,} unknowns", None)
            trial = Trial(self.setting, finer, level, self.machine)
            errors.append(ranks.on_root(self.machine.comm, trial.mesh_error.max))
            space = trial.fine.scheme.space
            self.history.append(Refinement(space.cells, space.size, float(errors[-1])))
            if errors[-1] == min(errors):
                mesh = finer
            finer = self._finer(trial, errors)
            self.exhausted = min(errors) > _MESH_SHARE * self.setting.accuracy
            if finer is None and mesh is trial.mesh:
                return trial
            del trial  # its memory is free before the next one is built
        return Trial(self.setting, mesh, level, self.machine)

    def _measure(self, trial: Trial) -> Outcome:
        """With the errors that are worth measuring only on a good mesh."""
        own = trial.rows, trial.limit
        rows, limit = ranks.on_root(self.machine.comm, lambda: own)
        outcome = Outcome(rows, limit, trial.fine.scheme.mesh, trial.level, trial.fine.iterates)
        space = trial.fine.scheme.space
        if self.history[-1].unknowns == space.size:
            self.history.pop()
        self.history.append(Refinement(space.cells, space.size, outcome.error))
        return outcome

    def _first_mesh(self) -> Mesh:
        mesh = Mesh.first(self.setting, domain.choose_box(self.setting))
        if _unknowns(mesh) > self.most:
            raise CaseError(
                f"Rothe's first mesh for this case needs {_unknowns(mesh):,} unknowns; the limit is "
                f"{self.most:,}. Ask for less accuracy, or use a payoff and coefficients with fewer kinks."
            )
        return mesh

    def _finer(self, trial: Trial, seen: list[float], share: float = _MESH_SHARE) -> Mesh | None:
        """A mesh that should bring the last of those errors within its share, if there is need and hope."""
        error, target = seen[-1], share * self.setting.accuracy
        if error <= target or _stalled(seen, _PATIENCE) or _unknowns(trial.mesh) > _FULL * self.most:
            return None

        def choose() -> Mesh | None:
            errors = trial.indicators()
            wanted = float(np.clip(0.2 * target / error, 1e-3 if len(errors) == 1 else 1e-2, 0.3))
            # Where refining has not helped, the indicators point to the wrong cells: take in more.
            misses = max(k for k in range(_PATIENCE) if k == 0 or _stalled(seen, k))
            for reduction in (wanted * (0.03 if len(errors) == 1 else 0.2) ** misses, wanted, 0.3):
                mesh = refined(trial.mesh, errors, COARSE, reduction)
                if _unknowns(trial.mesh) < _unknowns(mesh) <= self.most:
                    return mesh
            return None

        return ranks.on_root(self.machine.comm, choose)

    def _remedy(self, trial: Trial, sources: dict[str, float]) -> tuple[Mesh, int] | None:
        """The next mesh and quadrature level, or None if nothing more can be done."""
        setting, mesh, level = self.setting, trial.mesh, trial.level
        if sources.get("time") == math.inf:  # a finer mesh would only carry faster waves
            return None
        # No source is pressed far below one that cannot be helped.
        target = max(_OTHER_SHARE * setting.accuracy, max(sources.values()) / 30)
        for source, error in sources.items():
            self.seen[source].append(error)
        if sources["quadrature"] > target and level < _LAST_LEVEL:
            level += 1
        if sources["domain"] > target and not _stalled(self.seen["domain"], 2):
            self.caution *= 10 * sources["domain"] / target
            past_walls = _stalled(self.seen["domain"], 1)
            wider = ranks.on_root(
                self.machine.comm,
                lambda: trial.mesh.extended(
                    setting, domain.widened(setting, trial.mesh.box, self.caution, past_walls=past_walls)
                ),
            )
            mesh = wider if _unknowns(wider) <= self.most else mesh
        if mesh is not trial.mesh or level > trial.level:
            return mesh, level
        if sources["mesh"] <= target or self.exhausted:
            return None
        finer = self._finer(trial, self.seen["mesh"], 0.5)
        return None if finer is None else (finer, level)
