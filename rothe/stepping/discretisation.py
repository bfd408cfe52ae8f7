"""The generator on one finite element space, and Rothe's steps with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array

from levysde.support import ranks
from levysde.support.arrays import Array
from levysde.support.ranks import Comm
from rothe.backend.base import Backend, NotSolved
from rothe.fem.boundary import known_values, power_laws
from rothe.fem.jump_rules import Atoms
from rothe.fem.load import payoff_load
from rothe.fem.mesh import Mesh
from rothe.fem.setting import Setting
from rothe.fem.space import Space
from rothe.generator.dense_jumps import jump_matrix
from rothe.generator.local import Coefficients, face_matrix
from rothe.generator.matrix_free_jumps import Landings


@dataclass(frozen=True)
class Machine:
    """What does the work."""

    backend: type[Backend]
    comm: Comm = None
    threads: int = 1


class Step(Protocol):
    """u_{i-1} and a guess to u_i. A `homogeneous` step has no source, and 0 for every known value."""

    def __call__(self, u: Array, guess: Array, *, homogeneous: bool = False) -> Array: ...


class Discretisation:
    """∫ v A_Y u = (`matrix` u + `landings`(u) + `sources`[0])·v, on the mesh with elements of that degree.

    A higher `level` makes every quadrature of the jumps and of the payoff finer. With one state the
    matrix holds the jumps too. With two, each rank holds its own cells' share of both parts.
    """

    def __init__(self, setting: Setting, mesh: Mesh, degree: int, level: int, machine: Machine) -> None:
        self.setting, self.mesh, self.comm = setting, mesh, machine.comm
        self.space = space = Space(mesh.edges, degree)
        self.backend = machine.backend(space, machine.comm)
        cells, query = self.backend.cells, setting.query
        self.points = space.points(cells)
        self.mass = self.backend.cell_matrix(Coefficients.identity(self.points))
        self.landings: Landings | None = None
        self.matrix: csr_array | Array
        if space.states == 1:
            parts = [(0.0, driver.truncated_drift(1.0), driver.sigma**2) for driver in query.dynamics.drivers]
            self.matrix, self.sources = self._local(setting.all_atoms, parts), np.zeros((2, space.size))
            if setting.has_jumps:
                jumps, self.sources = jump_matrix(setting, space, 4 + 2 * level)
                self.matrix = self.matrix + jumps
            self.stand_in = self.matrix
        else:
            self._add_plane(setting.few_atoms(level), machine.threads)

        tolerances = setting.accuracy * 10.0**-level / mesh.influence(setting).ravel()[cells]
        most = (256 if space.states == 1 else 64) * 2**level
        load = ranks.on_all(
            self.comm, lambda: payoff_load(query.claim.payoff, space, cells, tolerances, most)
        )
        self.start = space.project(self.backend.total(load))
        self.known, values = known_values(setting, space, space.nodes)
        if not np.isfinite(values).all():
            query.claim.payoff.finite(*space.nodes[:, self.known][:, ~np.isfinite(values).all(0)])
        self.known_values = np.zeros((2, space.size))
        self.known_values[:, self.known] = values
        self.ties, errors = power_laws(setting, space)
        tied = np.diff(self.ties.indptr) > 0
        self.known |= tied
        self.known_values[:, tied] = [0 * errors[tied], errors[tied]]

    def _local(self, atoms: list[Atoms], parts: list[tuple[float, float, float]] | None = None) -> csr_array:
        """The terms in the cells and on their faces. By default they include all but where jumps land."""
        dynamics, cells = self.setting.query.dynamics, self.backend.cells
        terms = parts or [(one.rates.sum(), float(one.drift_within(0.0)), one.variance) for one in atoms]
        coefficients = ranks.on_all(self.comm, lambda: Coefficients.of(dynamics, self.points, terms))
        faces = ranks.on_all(
            self.comm, lambda: face_matrix(dynamics, self.space, cells, atoms, self.mesh.breaks)
        )
        return self.backend.cell_matrix(coefficients) + faces

    def _add_plane(self, atoms: list[Atoms], threads: int) -> None:
        setting, space = self.setting, self.space
        self.matrix = self.stand_in = self._local(atoms)
        self.sources = np.zeros((2, space.size))
        if not any(len(one.sizes) for one in atoms):
            return
        self.landings = Landings(setting, space, self.backend.cells, atoms, threads)
        self.sources = self.backend.total(ranks.on_all(self.comm, self.landings.outside))
        finest = np.array([[widths.min()] for widths in space.widths])
        frequencies = (setting.gains * np.pi * space.degree / finest).max(0)
        self.stand_in = self._local(
            [one.stand_in(setting.query.rate, top) for one, top in zip(atoms, frequencies, strict=True)]
        )

    @cached_property
    def envelope(self) -> Array:
        """The size of the solution around each node, in which unit it is solved for."""
        dofs = self.space.dofs(np.arange(self.space.cells))
        envelope = np.zeros(self.space.size)
        np.maximum.at(envelope, dofs, np.abs(self.start[dofs]).max(1, keepdims=True))
        return envelope + self.setting.scale

    def _scaled(self, rate: float) -> tuple[Array, csr_array | Array]:
        """A factor for each equation, and the matrix to factor once rows and unknowns are scaled."""
        system, unit = rate * self.mass - self.stand_in, diags_array(self.envelope)
        rows = ~self.known / self.backend.total(abs(system) @ self.envelope)
        fixed = (
            diags_array(self.known / ranks.size(self.comm))
            - diags_array(1 / self.envelope) @ self.ties @ unit
        )
        if isinstance(system, np.ndarray):
            return rows, rows[:, None] * system * self.envelope + fixed.toarray()
        return rows, csr_array(diags_array(rows) @ system @ unit + fixed)

    @contextmanager
    def stepper(self, rate: float, *, leak: bool = False) -> Iterator[Step]:
        """The step rate·(u_i - u_{i-1}) = A_Y u_i, with one factorisation for all its calls.

        With `leak`, the values outside are the bound on their error.
        """
        space, envelope, landings = self.space, self.envelope, self.landings
        rows, matrix = self._scaled(rate)

        def operator(scaled: Array) -> Array:
            assert landings is not None
            u = scaled * envelope
            generated = self.backend.total(self.matrix @ u + landings(u))
            return rows * (rate * space.weigh(u) - generated) + self.known * scaled

        source = rows * self.sources[int(leak)] + self.known_values[int(leak)] / envelope
        with self.backend.solver(matrix, None if landings is None else operator) as solve:
            del matrix

            def step(u: Array, guess: Array, *, homogeneous: bool = False) -> Array:
                load = rows * rate * space.weigh(u)
                following = envelope * solve(load if homogeneous else source + load, guess / envelope)
                if not np.isfinite(following).all():
                    raise NotSolved("the iterates overflow")
                return following

            yield step

    def march(
        self, rate: float, steps: int, *, start: Array | None = None, leak: bool = False
    ) -> Iterator[Array]:
        """u_1, u_2, ... at the nodes. With `leak`, u_0 is 0 and they bound the error of the domain's cut."""
        u = np.zeros(self.space.size) if leak else self.start if start is None else start
        with self.stepper(rate, leak=leak) as step:
            change = 0 * u
            for index in range(steps):
                following = step(u, u + change)
                u, change = following, (following - u) * (index > 0)
                yield u
