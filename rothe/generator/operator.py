"""The generator as an operator that can be applied and preconditioned."""

import math
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array

from levysde.model.event import Event
from levysde.model.terms import Drift, Noise, Term
from levysde.support import ranks
from levysde.support.arrays import Array, Indices
from rothe.backend.base import Matrix, Resources
from rothe.fem import Mesh, Setting, Space
from rothe.fem.boundary import resting_nodes
from rothe.fem.jump_quadrature import JumpQuadrature, full_rule
from rothe.fem.lattice import seams
from rothe.generator.axial_landings import AxialLandings
from rothe.generator.coarse_rule import coarse_rule
from rothe.generator.dense_jumps import dense_jumps, tested
from rothe.generator.event_rules import event_rules, mixture
from rothe.generator.local import LocalEvent, LocalTerm, face_matrix
from rothe.generator.matrix_free_jumps import MatrixFreeJumps
from rothe.generator.planar_landings import PlanarLandings, SeparableLandings

TREATED_TERMS = (Noise, Event, Drift)  # each has a branch in `Generator._add`
_TIME = JumpQuadrature(np.empty(0), np.empty(0), variance=0.0, drift=1.0, radius=1.0)  # the driver X_t = t
_TRIED_MARKS = 7  # combinations at which a move is tried for an effect of the other state
_SPARSE_ATOMS = 4  # an event with so few moves couples few cells, and is factored with the local terms

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _EventJumps:
    """u -> ∫ v rate E u(landing place) over some cells, for the landings inside the domain."""

    space: Space
    cells: Indices
    rates: Array
    landings: AxialLandings | PlanarLandings

    def __matmul__(self, u: Array) -> Array:
        return self.space.assemble_load(self.cells, self.rates * self.landings(u))


@dataclass(frozen=True, eq=False)
class _AxialJumps:
    """A noise's jump integral along one axis of the plane: its matrix on that line, times the mass across."""

    space: Space
    axis: int
    matrix: Array

    def __matmul__(self, u: Array) -> Array:
        lines = np.moveaxis(u.reshape(self.space.shape), self.axis, 0)
        return np.moveaxis(self.matrix @ lines @ self.space.masses[1 - self.axis], 0, self.axis).ravel()


def _is_separable(space: Space, term: Noise | Event) -> bool:
    """Whether in the plane each state's move ignores the other state."""
    y = space.nodes.reshape(2, *space.shape)
    moves = [term.probe(y)]
    if isinstance(term, Event):
        marks = term.rough_rule[0].T
        moves += [np.nan_to_num(term.moves(y, one)) for one in marks[:: math.ceil(len(marks) / _TRIED_MARKS)]]
    return not any(np.diff(move[axis], axis=1 - axis).any() for move in moves for axis in (0, 1))


def _only_axis(space: Space, term: Noise | Event) -> int | None:
    """The one axis along which a term moves, if the other state has no effect on the move."""
    axes = [axis for axis in range(space.states) if term.moves_along(axis)] or [0]
    return axes[0] if len(axes) == 1 and (space.states == 1 or _is_separable(space, term)) else None


class Generator:
    """A_Y - c on a mesh, with elements of that degree and a quadrature of that order for the jumps.

    For a function u in the space, continued by f outside the domain and by the rebate beyond a barrier,
    and each basis function v,

        ∫ v (A_Y - c) u = (generator(u) + sources[0])_v.

    `sources[1]` is the same source with the bound on |u_i - f| in the place of f. The operator is the sum
    of the sparse matrix `local` and of the jump integrals, which are stored matrices (`dense`) or are
    applied without one (`matrix_free`). In the plane, events of few moves are part of `local`. Each rank
    holds its own cells' share of them all, and of `mass`.

    At the `resting` nodes the equation is collocated: v is the point mass there, so that its row gives -c u.
    """

    def __init__(self, setting: Setting, mesh: Mesh, degree: int, order: int, resources: Resources) -> None:
        self.mesh, self.order, self._threads = mesh, order, resources.threads
        self.space = Space(mesh.edges, degree, setting.lattice)
        self.backend = resources.backend(self.space, resources.comm)
        self.points = self.space.points(self.backend.cells)
        identity = [np.full(self.points.shape[1:], float(not axes)) for axes in self.space.derivatives]
        self._mass = self.backend.cell_matrix(np.array(identity))
        self._integrals: dict[Hashable, Any] = {}
        self._build(setting)

    def of(self, setting: Setting) -> "Generator":
        """That of the same problem frozen at another time, with the integrals of the equal terms reused."""
        other = copy(self)
        vars(other).pop("_diffused", None)
        other._build(setting)
        return other

    def _build(self, setting: Setting) -> None:
        self.setting, comm, terms = setting, self.backend.comm, setting.query.dynamics.terms
        self.resting = resting_nodes(setting, self.space)
        self.dense: list[Array] = []
        self._sparse: list[csr_array] = []
        self.matrix_free: list[MatrixFreeJumps | _AxialJumps | _EventJumps] = []
        self.sources = np.zeros((2, self.space.size))
        self._earlier, self._integrals = self._integrals, {}
        pairs = zip(terms, setting.whole.query.dynamics.terms, strict=True)
        self._terms = ranks.on_all(comm, lambda: [local for pair in pairs for local in self._add(*pair)])
        del self._earlier
        self.sources, self.local = (
            self.backend.total(self.sources) * ~self.resting,
            self._assemble(self._terms),
        )
        self.mass = self._collocated(self._mass, np.ones(np.count_nonzero(self.resting)))

    def _integral(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` gives, or gave for an equal key and rebate to the generator that this is a copy of."""
        key = key, self.setting.query.claim.rebate
        self._integrals[key] = found = self._earlier[key] if key in self._earlier else build()
        return found  # type: ignore[no-any-return]

    def _add(self, term: Term, timed: Term) -> list[LocalTerm | LocalEvent]:
        """The factory: pick the form of one term, which is `timed` frozen. Add its jump integrals, and return
        its local parts."""
        if isinstance(term, Drift):
            return [LocalTerm.without_landings(term, _TIME)]
        if isinstance(timed, Event):
            return [self._add_event(part) for part in mixture(self.setting.whole, timed)]
        assert isinstance(term, Noise)
        return [self._add_noise(term)]

    def _add_noise(self, term: Noise) -> LocalTerm:
        """A coarse rule would blur a barrier, so jumps along an axis that has one are stored."""
        setting, shares = self.setting, ranks.size(self.backend.comm)
        barred = np.isfinite(setting.query.claim.region).any(1)
        axis = _only_axis(self.space, term) if term.driver.sides and barred.any() else None
        if setting.tuning.dense_jumps or (axis is not None and barred[axis]):
            if term.driver.sides:
                build = partial(dense_jumps, setting, self.space, term, self.order, axis or 0)
                matrix, sources = self._integral(term, build)
                self.sources += sources / shares
                if setting.tuning.dense_jumps:
                    self.dense.append(matrix)
                else:
                    self.matrix_free.append(_AxialJumps(self.space, axis or 0, matrix / shares))
            rule = full_rule(term.driver)
            return LocalTerm(term, rule, reaction=0.0, drift=rule.drift, variance=term.driver.sigma**2)
        rule = self._integral(("rule", term), partial(coarse_rule, self.setting, term, self.order))
        if len(rule.sizes):
            arguments = self.space, self.backend.cells, term, rule, self._threads
            self.matrix_free.append(jumps := self._integral(term, partial(MatrixFreeJumps, *arguments)))
            self.sources += self._integral(("sources", term), partial(jumps.sources, self.setting))
        return LocalTerm.without_landings(term, rule)

    def _add_event(self, timed: Event) -> LocalEvent:
        """Its landings do not depend on the rate, but for where that is 0."""
        space, cells, event = self.space, self.backend.cells, timed.frozen(self.setting.time)
        rules, rates = event_rules(self.setting.whole, timed, self.order), event.probe_rate(self.points)

        def build() -> AxialLandings | PlanarLandings:
            shared = self.setting, space, cells, event, rates > 0, rules
            if (axis := _only_axis(space, event)) is not None:
                return AxialLandings(*shared, axis)
            return (SeparableLandings if _is_separable(space, event) else PlanarLandings)(
                *shared, self._threads
            )

        landings = self._integral((event.move, event.marks, (rates > 0).tobytes()), build)
        self.sources += [space.assemble_load(cells, rates * part) for part in landings.outside]
        if isinstance(landings, AxialLandings) and self.setting.tuning.dense_jumps:
            values = landings.matrix.reshape(space.cells, -1, space.size) * rates[np.argsort(cells), :, None]
            self.dense.append(tested(space, np.arange(space.cells), values))
        elif rules.inner is None and len(rules.outer[1]) <= _SPARSE_ATOMS:
            tests = diags_array((rates * space.weights(cells)).ravel()) @ space.at_points(cells)
            self._sparse.append(csr_array(tests.T @ landings.sparse()))
        else:
            self.matrix_free.append(_EventJumps(space, cells, rates, landings))
        return LocalEvent(event, rules.for_faces, isinstance(landings, AxialLandings) and landings.projected)

    def _assemble(self, terms: list[LocalTerm | LocalEvent]) -> csr_array:
        """The matrix of local terms: their integrals over this rank's cells, and over those cells' faces."""
        comm, cells, discount = self.backend.comm, self.backend.cells, self.setting.query.claim.discount
        coefficients = ranks.on_all(comm, lambda: np.sum([t.coefficients(self.points) for t in terms], 0))
        at_rest = np.zeros(np.count_nonzero(self.resting))
        if discount:
            coefficients[0] -= ranks.on_all(comm, lambda: discount.finite(*self.points))
            at_rest -= discount.finite(*self.space.nodes[:, self.resting])
        faces = ranks.on_all(comm, lambda: face_matrix(self.space, cells, terms, self.mesh.breaks))
        return self._collocated(sum(self._sparse, self.backend.cell_matrix(coefficients) + faces), at_rest)

    def _collocated(self, share: csr_array, diagonal: Array) -> csr_array:
        """A rank's share of a matrix, with only that diagonal in the rows of the resting nodes."""
        if not self.resting.any():
            return share
        entries = np.zeros(self.space.size)
        entries[self.resting] = diagonal / ranks.size(self.backend.comm)
        return csr_array(diags_array(1.0 * ~self.resting) @ share + diags_array(entries))

    def apply_mass(self, u: Array) -> Array:
        """The whole of `mass` times u."""
        return np.where(self.resting, u, self.space.apply_mass(u))

    def __call__(self, u: Array) -> Array:
        """∫ v (A_Y - c) u for each basis function v, where u is 0 outside the domain."""
        jumps = (np.where(self.resting, 0, integral @ u) for integral in (*self.dense, *self.matrix_free))
        return self.backend.total(sum(jumps, self.local @ u))

    @cached_property
    def _diffused(self) -> csr_array:
        """The local terms, with the small jumps of each matrix-free noise turned into diffusion.

        The choice must serve up to the highest wave number of the mesh, πp/h, as the driver sees it.
        """
        narrowest = [
            widths[~seams(edges)].min()
            for widths, edges in zip(self.space.widths, self.space.edges, strict=True)
        ]
        highest, terms = np.pi * self.space.degree / np.array(narrowest), list(self._terms)
        for k, local in enumerate(terms):
            if isinstance(local, LocalTerm) and isinstance(local.term, Noise) and len(local.rule.sizes):
                frequency = (self.setting.gain(local.term) * highest).max()
                rule = local.rule.preconditioner(self.setting.query.rate, frequency)
                terms[k] = LocalTerm.without_landings(local.term, rule)
        return self.local if terms == self._terms else self._assemble(terms)

    def preconditioner(self, rate: float) -> Matrix:
        """A matrix that can be factored, for rate·M - (A_Y - c) with the mass matrix M.

        It is exact unless there are `matrix_free` jumps. Of those it treats a noise's small ones as
        diffusion, and forgets where the others land. It is dense if there are `dense` jumps, and otherwise
        sparse.
        """
        matrix = rate * self.mass - (self._diffused if self.matrix_free else self.local)
        for jumps in self.dense:
            matrix = matrix - (jumps * ~self.resting[:, None] if self.resting.any() else jumps)
        return matrix
