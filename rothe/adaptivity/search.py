"""Refines the mesh, the quadrature and the domain, each as far as its own error asks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from levysde import CaseError, limits
from levysde.support import ranks
from levysde.support.arrays import Array
from rothe.adaptivity.estimation import EstimatedSolve, fine_mesh
from rothe.adaptivity.refinement import refined
from rothe.backend.base import NotSolved, Resources
from rothe.fem import Mesh, Setting, Space, domain
from rothe.fem.element import FINE
from rothe.solution import Refinement, Values
from rothe.stepping.limit import Evolution

_FIRST_ORDER, _LAST_ORDER = 2, 7  # of the quadratures; each order costs more, and gains about a digit
_MESH_SHARE, _OTHER_SHARE = 0.75, 0.1  # of the accuracy: for the costly mesh; for quadrature and domain each
_RETRY_SHARE = 0.5  # for a mesh that met its share when the sum still missed the accuracy
_AIM, _MILDEST = 0.2, 0.3  # see `Adaptation._finer`
_DOMINATED = 30  # a source this far below the largest is 3% of the sum, and not worth pressing
_OVERSHOOT = 10  # on the tails, which have just proved heavier than was thought
_PATIENCE, _DOMAIN_PATIENCE = 4, 2  # tries without halving an error; a wider domain should help at once
_ROUNDS = 10  # enough to raise the quadrature order to the last, and to widen the domain as often
_FULL = 0.8  # of the most unknowns: the rest would cost a whole solve for next to nothing
_SEEN_TO_FALL = 2  # by this factor an error must have fallen; on a mesh that is too coarse it rises
_ASYMPTOTIC = 0.1  # of the payoff's scale: solutions that differ by more have not begun to converge
_FAINT = 1e-4  # of the payoff's scale: a missed feature that shows so little is below any mesh's sight
_LIMITING = {
    "mesh": "the mesh, as refining it further does not help or needs over {most:,} unknowns",
    "quadrature": "the quadrature, as the payoff or the solution is too rough for the finest rule",
    "domain": "the domain's cut, as a wider domain does not help: paths may explode",
    "time": "the evolution in time, as the motion or a function of t is too fast to follow up to the horizon",
}


@dataclass(frozen=True, eq=False)
class Candidate:
    """A solve with all its errors, as plain data that can pass between ranks. `mesh` is the fine one."""

    rows: Values
    limit: Values | None
    mesh: Mesh
    order: int
    iterates: dict[int, Array]
    evolution: Evolution | None

    @property
    def _parts(self) -> list[Values]:
        return [part for part in (self.rows, self.limit) if part is not None and part.values.size]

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

    def unless_unsettled(self, earlier: list[Array], setting: Setting) -> "Candidate":
        """With no finite bar on a limit that has neither met the accuracy nor been seen to converge.

        `earlier` holds the limit's errors from the mesh in earlier solves. Two meshes that are both too
        coarse for a feature differ by less than either's error.
        """
        if self.limit is None:
            return self
        errors = self.limit.budget["mesh"]
        before = np.max([0 * errors, *earlier], axis=0)
        falling = (_SEEN_TO_FALL * errors < before) & (errors < _ASYMPTOTIC * setting.scale)
        settled = falling | (errors <= max(setting.accuracy, _FAINT * setting.scale))
        budget = self.limit.budget | {"mesh": np.where(settled, errors, math.inf)}
        return replace(self, limit=Values.of(self.limit.values, budget))


def _stalled(errors: list[float], patience: int) -> bool:
    """Whether that many tries have failed to halve the best error before them."""
    return len(errors) > patience and min(errors[-patience:]) > min(errors[:-patience]) / 2


class Adaptation:
    """The search. Rank 0 takes each decision, so that rounding cannot part the ranks."""

    def __init__(self, setting: Setting, resources: Resources, progress: ranks.Progress | None) -> None:
        self.setting, self.resources, self.progress = setting, resources, progress
        self.most = limits.UNKNOWNS[setting.query.states]
        self.history: list[Refinement] = []
        self.seen: dict[str, list[float]] = {source: [] for source in _LIMITING}
        self.limit_errors: list[Array] = []  # from the mesh, of each solve that was the best so far
        self.tail_safety = 1.0
        self.exhausted = False  # refining the mesh has stopped helping

    def _unknowns(self, mesh: Mesh) -> int:
        return Space(fine_mesh(self.setting, mesh).edges, FINE).size

    def run(self) -> tuple[Candidate, list[Refinement]]:
        """The best solution and the meshes that were tried, by the loop solve, estimate, mark, refine."""
        mesh, order = ranks.on_root(self.resources.comm, self._first_mesh), _FIRST_ORDER
        candidates: list[Candidate] = []
        try:
            for _ in range(_ROUNDS):
                solve = self._refine(mesh, order)
                candidate = self._measure(solve)
                candidates.append(candidate.unless_unsettled(self.limit_errors, self.setting))
                self.limit_errors += [candidate.limit.budget["mesh"]] if candidate.limit else []
                if (plan := self.next_discretisation(solve, candidate)) is None:
                    break
                mesh, order = plan
        except NotSolved as failure:
            if not candidates:
                raise CaseError(
                    f"Rothe's equations for this case could not be solved ({failure}). Use more steps, "
                    "or cap coefficients and payoffs that grow very fast with min(...)."
                ) from None
        return min(reversed(candidates), key=lambda candidate: candidate.error), self.history

    def _refine(self, mesh: Mesh, order: int) -> EstimatedSolve:
        """The best solve from refining that mesh for as long as its error asks and falls."""
        errors: list[float] = []
        finer: Mesh | None = mesh
        while finer is not None:
            if self.progress:
                self.progress(f"Rothe: {self._unknowns(finer):,} unknowns", None)
            solve = EstimatedSolve(self.setting, finer, order, self.resources)
            error = ranks.on_root(self.resources.comm, solve.mesh_error.max)
            errors.append(math.inf if solve.too_fast else error)
            self.history.append(Refinement(solve.space.cells, solve.space.size, float(errors[-1])))
            if errors[-1] == min(errors):
                mesh = finer
                self.limit_errors += [] if self.setting.query.reported_steps else [solve.mesh_error]
            finer = None if solve.too_fast else self._finer(solve, errors)
            self.exhausted = min(errors) > _MESH_SHARE * self.setting.accuracy
            if finer is None and mesh is solve.mesh:
                return solve
            del solve  # its memory is free before the next one is built
        return EstimatedSolve(self.setting, mesh, order, self.resources)

    def _measure(self, solve: EstimatedSolve) -> Candidate:
        """With the errors that are worth measuring only on a good mesh."""
        own, space, mesh = solve.measure(), solve.space, fine_mesh(self.setting, solve.mesh)
        rows, limit = ranks.on_root(self.resources.comm, lambda: own)
        evolution = solve.limits and replace(solve.limits.fine.evolution, snapshots=[])
        candidate = Candidate(rows, limit, mesh, solve.order, solve.fine.iterates, evolution)
        if self.history[-1].unknowns == space.size:
            self.history.pop()
        self.history.append(Refinement(space.cells, space.size, candidate.error))
        return candidate

    def _first_mesh(self) -> Mesh:
        mesh = Mesh.first(self.setting)
        if self._unknowns(mesh) > self.most:
            raise CaseError(
                f"Rothe's first mesh for this case needs {self._unknowns(mesh):,} unknowns; the limit is "
                f"{self.most:,}. Ask for less accuracy, or use a payoff and coefficients with fewer kinks."
            )
        return mesh

    def _finer(self, solve: EstimatedSolve, seen: list[float], share: float = _MESH_SHARE) -> Mesh | None:
        """A mesh that should bring the last of those errors within its share, if there is need and hope.

        The indicators are asked to fall by `_AIM`·target/error: they only predict the error, and too many
        cells cost less than another round. They must fall to `_MILDEST` at least, since a round that does
        not halve the error counts as stalled. If the mesh would be too large, a milder aim is tried.
        """
        error, target = seen[-1], share * self.setting.accuracy
        if error <= target or _stalled(seen, _PATIENCE) or self._unknowns(solve.mesh) > _FULL * self.most:
            return None

        def choose() -> Mesh | None:
            errors, tuning = solve.indicators(), self.setting.tuning
            wanted = float(np.clip(_AIM * target / error, tuning.least_reduction, _MILDEST))
            # Where refining has not helped, the indicators point to the wrong cells: take in more.
            misses = max(k for k in range(_PATIENCE) if k == 0 or _stalled(seen, k))
            for reduction in (wanted * tuning.widening**misses, wanted, _MILDEST):
                mesh = refined(solve.mesh, errors, reduction)
                if self._unknowns(solve.mesh) < self._unknowns(mesh) <= self.most:
                    return mesh
            return None

        return ranks.on_root(self.resources.comm, choose)

    def next_discretisation(self, solve: EstimatedSolve, candidate: Candidate) -> tuple[Mesh, int] | None:
        """The next mesh and quadrature order, or None if nothing more need or can be done."""
        setting, mesh, order, sources = self.setting, solve.mesh, solve.order, candidate.sources
        if candidate.error <= setting.accuracy or sources.get("time") == math.inf:
            return None
        target = max(_OTHER_SHARE * setting.accuracy, max(sources.values()) / _DOMINATED)
        for source, error in sources.items():
            self.seen[source].append(error)
        if sources["quadrature"] > target and order < _LAST_ORDER:
            order += 1
        if sources["domain"] > target and not _stalled(self.seen["domain"], _DOMAIN_PATIENCE):
            self.tail_safety *= _OVERSHOOT * sources["domain"] / target
            past_walls = _stalled(self.seen["domain"], 1)
            box = domain.widened(setting, mesh.box, self.tail_safety, past_walls=past_walls)
            wider = ranks.on_root(self.resources.comm, lambda: solve.mesh.extended(setting, box))
            mesh = wider if self._unknowns(wider) <= self.most else mesh
        if mesh is not solve.mesh or order > solve.order:
            return mesh, order
        if sources["mesh"] <= target or self.exhausted:
            return None
        finer = self._finer(solve, self.seen["mesh"], _RETRY_SHARE)
        return None if finer is None else (finer, order)
