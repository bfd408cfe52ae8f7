"""The generator as an operator that can be applied and preconditioned."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from levysde.model.terms import Drift, Noise, Term
from levysde.support import ranks
from levysde.support.arrays import Array
from rothe.backend.base import Matrix, Resources
from rothe.fem import Mesh, Setting, Space
from rothe.fem.jump_quadrature import JumpQuadrature, full_rule
from rothe.generator.coarse_rule import coarse_rule
from rothe.generator.dense_jumps import dense_jumps
from rothe.generator.local import LocalTerm, face_matrix
from rothe.generator.matrix_free_jumps import MatrixFreeJumps

TREATED_TERMS = (Noise, Drift)  # each has a branch in `Generator._add`
_TIME = JumpQuadrature(np.empty(0), np.empty(0), variance=0.0, drift=1.0, radius=1.0)  # the driver X_t = t


class Generator:
    """A_Y - c on a mesh, with elements of that degree and a quadrature of that order for the jumps.

    For a function u in the space, continued by f outside the domain and by the rebate beyond a barrier,
    and each basis function v,

        ∫ v (A_Y - c) u = (generator(u) + sources[0])_v.

    `sources[1]` is the same source with the bound on |u_i - f| in the place of f. The operator is the sum
    of the sparse matrix `local` and of the jump integrals, which are stored matrices (`dense`) or are
    applied without one (`matrix_free`). Each rank holds its own cells' share of them, and of `mass`.
    """

    def __init__(self, setting: Setting, mesh: Mesh, degree: int, order: int, resources: Resources) -> None:
        self.mesh, self.order, self.threads, self.space = (
            mesh,
            order,
            resources.threads,
            Space(mesh.edges, degree),
        )
        self.backend = resources.backend(self.space, resources.comm)
        self.points = self.space.points(self.backend.cells)
        identity = [np.full(self.points.shape[1:], float(not axes)) for axes in self.space.derivatives]
        self.mass = self.backend.cell_matrix(np.array(identity))
        self._build(setting)

    def of(self, setting: Setting) -> "Generator":
        """That of the same problem frozen at another time, with the integrals of the equal terms reused."""
        other = copy(self)
        vars(other).pop("_diffused", None)
        other._build(setting)
        return other

    def _build(self, setting: Setting) -> None:
        self.setting = setting
        self.dense: list[Array] = []
        self.matrix_free: list[MatrixFreeJumps] = []
        self.sources = np.zeros((2, self.space.size))
        terms = setting.query.dynamics.terms
        self._terms = ranks.on_all(self.backend.comm, lambda: [self._add(t, self.order) for t in terms])
        self.sources, self.local = self.backend.total(self.sources), self._assemble(self._terms)

    def _add(self, term: Term, order: int) -> LocalTerm:
        """The factory: pick the form of one term. Add its jump integral, and return its local part."""
        if isinstance(term, Drift):
            return LocalTerm.without_landings(term, _TIME)
        assert isinstance(term, Noise)
        if self.setting.tuning.dense_jumps:
            if term.driver.sides:
                matrix, sources = dense_jumps(self.setting, self.space, term, order)
                self.dense.append(matrix)
                self.sources += sources
            rule = full_rule(term.driver)
            return LocalTerm(term, rule, reaction=0.0, drift=rule.drift, variance=term.driver.sigma**2)
        rule = coarse_rule(self.setting, term, order)
        if len(rule.sizes):
            jumps = MatrixFreeJumps(self.space, self.backend.cells, term, rule, self.threads)
            self.matrix_free.append(jumps)
            self.sources += jumps.sources(self.setting)
        return LocalTerm.without_landings(term, rule)

    def _assemble(self, terms: list[LocalTerm]) -> csr_array:
        """The matrix of local terms: their integrals over this rank's cells, and over those cells' faces."""
        comm, cells = self.backend.comm, self.backend.cells
        coefficients = ranks.on_all(comm, lambda: np.sum([t.coefficients(self.points) for t in terms], 0))
        if discount := self.setting.query.claim.discount:
            coefficients[0] -= ranks.on_all(comm, lambda: discount.finite(*self.points))
        faces = ranks.on_all(comm, lambda: face_matrix(self.space, cells, terms, self.mesh.breaks))
        return self.backend.cell_matrix(coefficients) + faces

    def apply_mass(self, u: Array) -> Array:
        """The whole of `mass` times u. Steps must take it from here, not from the space."""
        return self.space.apply_mass(u)

    def __call__(self, u: Array) -> Array:
        """∫ v A_Y u for each basis function v, where u is 0 outside the domain."""
        jumps = [matrix @ u for matrix in self.dense] + [landings @ u for landings in self.matrix_free]
        return self.backend.total(sum(jumps, self.local @ u))

    @cached_property
    def _diffused(self) -> csr_array:
        """The local terms, with the small jumps of each matrix-free term turned into diffusion.

        The choice must serve up to the highest wave number of the mesh, πp/h, as the driver sees it.
        """
        highest = np.pi * self.space.degree / np.array([widths.min() for widths in self.space.widths])
        terms = list(self._terms)
        for jumps in self.matrix_free:
            frequency = (self.setting.gain(jumps.noise) * highest).max()
            rule = jumps.rule.preconditioner(self.setting.query.rate, frequency)
            terms[[t.rule for t in terms].index(jumps.rule)] = LocalTerm.without_landings(jumps.noise, rule)
        return self._assemble(terms)

    def preconditioner(self, rate: float) -> Matrix:
        """A matrix that can be factored, for rate·M - A_Y with the mass matrix M.

        It is exact unless there are `matrix_free` jumps. Of those it treats the small ones as diffusion,
        and forgets where the large ones land. It is dense if there are `dense` jumps, and otherwise sparse.
        """
        matrix = rate * self.mass - (self._diffused if self.matrix_free else self.local)
        for jumps in self.dense:
            matrix = matrix - jumps
        return matrix
