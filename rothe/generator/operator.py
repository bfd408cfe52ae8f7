"""The generator as an operator that can be applied and preconditioned."""

import math
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron

from levysde.formula.kinks import line
from levysde.model.event import Event
from levysde.model.terms import Drift, Noise, Term
from levysde.support import ranks
from levysde.support.arrays import Array
from rothe.backend.base import Operator, Resources
from rothe.backend.cell_matrix import CellMatrix
from rothe.fem import Mesh, Setting, Space
from rothe.fem.boundary import rests
from rothe.fem.breaks import lasting_kinks
from rothe.fem.jump_quadrature import JumpQuadrature
from rothe.fem.lattice import seams
from rothe.generator.axial_landings import AxialLandings
from rothe.generator.coarse_rule import coarse_rule
from rothe.generator.dense_jumps import dense_jumps, tested
from rothe.generator.event_rules import EventRules, event_rules, mixture
from rothe.generator.kronecker import Kronecker
from rothe.generator.landings import Landings, SeparableLandings
from rothe.generator.local import LocalEvent, LocalTerm, add_faces
from rothe.generator.matrix_free_jumps import MatrixFreeJumps, SeparableJumps

TREATED_TERMS = (Noise, Event, Drift)  # each has a branch in `Generator._add`
_TIME = JumpQuadrature(np.empty(0), np.empty(0), variance=0.0, drift=1.0, radius=1.0)  # the driver X_t = t
_TRIED_MARKS = 7  # combinations at which a move is tried for an effect of the other states
_SPARSE_ATOMS = 4  # an event with so few moves couples few cells
_SPARSE_STATES = 2  # beyond that, coupled cells would fill the factors
_FREQUENT = 10  # events on a path: for fewer, the iterations cost less than the larger factors

T = TypeVar("T")


def _is_separable(term: Noise | Event, y: Array, anchor: Array) -> bool:
    """Whether at the states y each state's move is as it would be with the other states at the anchor."""

    def moves(y: Array) -> Array:
        if not isinstance(term, Event):
            return term.probe(y)[None]
        marks = term.rough_rule[0].T
        return np.nan_to_num([term.moves(y, one) for one in marks[:: math.ceil(len(marks) / _TRIED_MARKS)]])

    found, moved = moves(y), filter(term.moves_along, range(len(y)))
    return all(np.array_equal(found[:, k], moves(line(anchor, k, y[k]))[:, k]) for k in moved)


def _sum(matrices: list[T]) -> T | None:
    return sum(matrices[1:], matrices[0]) if matrices else None  # type: ignore


class Generator:
    """A_Y - c on a mesh, with elements of that degree and a quadrature of that order for the jumps.

    For a function u in the space, continued by f outside the domain and by the rebate beyond a barrier,
    and each basis function v,

        ∫ v (A_Y - c) u = (generator(u) + sources[0])_v.

    `sources[1]` is the same source with the bound on |u_i - f| in the place of f. The operator is the sum
    of the stored `matrix` and of the `matrix_free` jump integrals. The matrix holds the local terms, the
    jumps of one state, and frequent events of few moves. Everything is divided as the `partition` says,
    except that jumps may land anywhere, so that a matrix-free integral reads a whole vector.

    At the `resting` nodes the equation is collocated: v is the point mass there, so that its row gives -c u,
    with the `resting_discount` c.
    """

    def __init__(self, setting: Setting, mesh: Mesh, degree: int, order: int, resources: Resources) -> None:
        self.mesh, self.order, self._threads = mesh, order, resources.threads
        self.space = Space(mesh.edges, degree, setting.lattice)
        self.backend = resources.backend(self.space, resources.comm)
        self.partition = self.backend.partition
        self.points = self.space.points(self.partition.cells)
        self._integrals: dict[Hashable, Any] = {}
        self._build(setting)

    def of(self, setting: Setting) -> "Generator":
        """That of the same problem frozen at another time, with the integrals of the equal terms reused."""
        other = copy(self)
        other._build(setting)
        return other

    def _build(self, setting: Setting) -> None:
        self.setting, partition, discount = setting, self.partition, setting.query.claim.discount
        self.resting = self._on_all(rests, setting, partition.nodes)
        self.resting_discount = np.zeros(partition.size)
        if discount:
            self.resting_discount[self.resting] = self._on_all(
                discount.finite, *partition.nodes[:, self.resting]
            )
        self._kinks = [lasting_kinks(setting, axis, breaks) for axis, breaks in enumerate(self.mesh.breaks)]
        self._dense: list[Array] = []
        self._at_points: list[Operator] = []
        self._couplings: list[csr_array] = []
        self.matrix_free: list[Operator] = []
        self.sources = np.zeros((2, partition.size))
        self._earlier, self._integrals = self._integrals, {}
        pairs = zip(setting.query.dynamics.terms, setting.whole.query.dynamics.terms, strict=True)
        self._terms = [local for pair in pairs for local in self._add(*pair)]
        if at_points := self._at_points:  # tested together, so that the ranks wait for each other once
            self.matrix_free.append(lambda u: partition.load(reduce(np.add, (one(u) for one in at_points))))
        self.sources *= ~self.resting
        self.matrix = replace(
            self._local(self._terms), couplings=_sum(self._couplings), dense=_sum(self._dense)
        )
        del self._earlier, self._dense, self._couplings, self._at_points

    def _on_all(self, work: Callable[..., T], *arguments: Any) -> T:
        """For work that reads the user's functions, and so may fail on one rank alone."""
        return ranks.on_all(self.partition.comm, partial(work, *arguments))

    def _integral(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` gives, or gave for an equal key and rebate to the generator that this is a copy of."""
        key = key, self.setting.query.claim.rebate
        self._integrals[key] = found = self._on_all(
            lambda: self._earlier[key] if key in self._earlier else build()
        )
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

    def _shape(self, term: Noise | Event) -> tuple[bool, int | None]:
        """Whether each state's move ignores the other states; and then the axis, if only one is moved."""
        states, anchor = self.space.states, self.setting.query.starts[:, 0]
        test = partial(_is_separable, term, self.points.reshape(states, -1), anchor)
        separable = states == 1 or all(ranks.on_each(self.partition.comm, test))
        axes = [axis for axis in range(states) if term.moves_along(axis)] or [0]
        return separable, axes[0] if separable and len(axes) == 1 else None

    def _add_at_points(self, inside: Operator | None, outside: Array, rates: Array | float = 1.0) -> None:
        """An integral that is known at the quadrature points, of a whole vector and of the exterior."""
        partition = self.partition
        self.sources += [partition.load(rates * part) for part in outside]
        if inside:
            self._at_points.append(lambda u: (rates * inside(u)).ravel())

    def _add_noise(self, term: Noise) -> LocalTerm:
        """Jumps along one axis are a matrix on that line, times the mass across. Others get a coarse rule."""
        setting, space, rows = self.setting, self.space, self.partition.rows
        if not term.driver.sides:
            return LocalTerm.without_landings(term, setting.full_rule(term))
        separable, axis = self._shape(term)
        if axis is None:
            rule = self._integral(("rule", term), partial(coarse_rule, setting, term, self.order, self.mesh))
            if len(rule.sizes):
                form: Callable[..., Any] = SeparableJumps if separable else MatrixFreeJumps
                arguments = setting, space, self.partition.cells, term, rule, self._threads
                jumps = self._integral(term, partial(form, *arguments))
                self._add_at_points(jumps, jumps.outside)
            return LocalTerm.without_landings(term, rule)
        matrix, sources = self._integral(term, partial(dense_jumps, setting, space, term, self.order, axis))
        self.sources += sources[:, rows]
        if space.states == 1:
            self._dense.append(matrix)
        else:
            factors = [matrix if k == axis else mass for k, mass in enumerate(space.masses)]
            self.matrix_free.append(Kronecker(factors, np.arange(rows.start, rows.stop)))
        rule = setting.full_rule(term)
        return LocalTerm(term, rule, reaction=0.0, drift=rule.drift, variance=term.driver.sigma**2)

    def _add_event(self, timed: Event) -> LocalEvent:
        """Its landings do not depend on the rate, but for where that is 0."""
        space, cells, event = self.space, self.partition.cells, timed.frozen(self.setting.time)
        rules, rates = (
            event_rules(self.setting.whole, timed, self.order),
            self._on_all(event.probe_rate, self.points),
        )
        (separable, axis), shared = self._shape(event), (self.setting, space, cells, event, rates > 0, rules)

        def build() -> AxialLandings | Landings:
            if axis is not None:
                return AxialLandings(*shared, axis)
            return (SeparableLandings if separable else Landings)(*shared, self._threads)

        landings = self._integral((event.move, event.marks, (rates > 0).tobytes(), separable), build)
        few = self._is_sparse(rules)
        self._add_at_points(None if few or space.states == 1 else landings, landings.outside, rates)
        if isinstance(landings, AxialLandings) and space.states == 1:
            values = landings.matrix.reshape(space.cells, -1, space.size) * rates[..., None]
            self._dense.append(tested(space, cells, values))
        elif few:
            weighted = diags_array((rates * space.weights(cells)).ravel()) @ self._on_all(landings.sparse)
            self._couplings.append(
                csr_array(kron(eye_array(len(cells)), space.reference.values.T) @ weighted)
            )
        return LocalEvent(event, rules.for_faces, isinstance(landings, AxialLandings) and landings.projected)

    def _is_sparse(self, rules: EventRules) -> bool:
        """Whether an event's landings are factored with the local terms. That rules out static condensation,
        and so pays only where an iteration would be long: for frequent events, and for a lattice's hops."""
        few = rules.inner is None and len(rules.outer[1]) <= _SPARSE_ATOMS
        hops = any(sites is not None for sites in self.space.sites)
        return few and self.space.states <= _SPARSE_STATES and (hops or rules.count > _FREQUENT)

    def _local(self, terms: list[LocalTerm | LocalEvent]) -> CellMatrix:
        """The matrix of local terms: their integrals over this rank's cells, and over those cells' faces."""
        partition, discount = self.partition, self.setting.query.claim.discount
        coefficients = self._on_all(lambda: reduce(np.add, (one.coefficients(self.points) for one in terms)))
        if discount:
            coefficients[0] -= self._on_all(discount.finite, *self.points)
        blocks = self.backend.cell_matrices(coefficients)
        penalties = self._on_all(add_faces, blocks, self.space, partition.cells, terms, self._kinks)
        return CellMatrix(partition, blocks, penalties if partition.anywhere(penalties.any()) else None)

    def apply_mass(self, u: Array) -> Array:
        """∫ v u for each basis function v."""
        return np.where(self.resting, u, self.partition.apply_mass(u))

    def __call__(self, u: Array) -> Array:
        """∫ v (A_Y - c) u for each basis function v, where u is 0 outside the domain."""
        product = self.matrix @ u
        if self.matrix_free:
            whole = self.partition.whole(u)
            product += sum(integral(whole) for integral in self.matrix_free)
        return np.where(self.resting, -self.resting_discount * u, product)

    def _diffused(self, local: LocalTerm | LocalEvent, rate: float) -> LocalTerm | LocalEvent:
        """With a noise's small jumps turned into diffusion, and its others forgetting where they land.

        The choice must serve up to the highest wave number of the mesh, πp/h, as the driver sees it.
        """
        if not (isinstance(local, LocalTerm) and isinstance(local.term, Noise) and len(local.rule.sizes)):
            return local
        narrowest = np.array([np.diff(edges)[~seams(edges)].min() for edges in self.space.edges])
        frequency = (self.setting.gain(local.term) * np.pi * self.space.degree / narrowest).max()
        return LocalTerm.without_landings(local.term, local.rule.preconditioner(rate, frequency))

    def preconditioner(self, rate: float) -> CellMatrix:
        """A matrix that can be factored, for A_Y - c - rate·M with the mass matrix M, but for resting nodes.

        It is exact unless there are `matrix_free` jumps.
        """
        terms = [self._diffused(local, rate) for local in self._terms] if self.matrix_free else self._terms
        local = self.matrix if terms == self._terms else self._local(terms)
        return replace(self.matrix, blocks=local.blocks, penalties=local.penalties, mass=-rate)
