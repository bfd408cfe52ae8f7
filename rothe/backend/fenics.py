"""The default back end: DOLFINx distributes the mesh and assembles, and PETSc solves."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from levysde.support.arrays import Array
from levysde.support.ranks import Comm
from rothe.backend import base
from rothe.backend.base import Backend, Matrix, NotSolved, Operator, Solve
from rothe.backend.forms import compiled_form
from rothe.backend.startup import MPI, PETSc, dolfinx
from rothe.fem import Space
from rothe.tuning import Tuning

_ZERO_PIVOT = 71  # PETSC_ERR_MAT_LU_ZRPVT
_BELOW = 1e-6  # of a unit cell: more than rounding, and less than the gap between two nodes


class DolfinxBackend(Backend):
    name = "dolfinx"

    def __init__(self, space: Space, comm: Comm) -> None:
        super().__init__(space, comm)
        self.mpi = MPI.COMM_SELF if comm is None else comm
        d, form = space.states, compiled_form(space.states, space.degree)
        # The mesh starts with unit cells, so that coordinates tell each cell's and node's place.
        unshared = dolfinx.mesh.GhostMode.none
        if d == 1:
            mesh = dolfinx.mesh.create_interval(self.mpi, space.cells, [0, space.cells], ghost_mode=unshared)
        else:
            corners, cell = np.array([(0, 0), space.grid], float), dolfinx.mesh.CellType.quadrilateral
            mesh = dolfinx.mesh.create_rectangle(self.mpi, corners, space.grid, cell, ghost_mode=unshared)
        functions, quadrature = (dolfinx.fem.functionspace(mesh, e) for e in (form.element, form.quadrature))
        unit = Space([np.arange(cells + 1.0) for cells in space.grid], space.degree)
        x = functions.tabulate_dof_coordinates().T
        places = [np.searchsorted(unit.axis_nodes(k), x[k] - _BELOW) for k in range(d)]
        self.nodes = np.ravel_multi_index(places, space.shape)
        # DOLFINx may turn or mirror a cell, so its quadrature points are put in order by where they are.
        slots, t = quadrature.dofmap.list, space.element.rule[0]
        x = quadrature.tabulate_dof_coordinates().T[:d, slots]
        self.cells = np.ravel_multi_index(tuple(x[:, :, 0].astype(int)), space.grid)
        order = np.ravel_multi_index(tuple(np.searchsorted(t, x % 1 - _BELOW)), (len(t),) * d).argsort()
        self.slots = np.take_along_axis(slots, order, axis=1)
        for k, vertices in enumerate(space.edges):
            mesh.geometry.x[:, k] = vertices[np.rint(mesh.geometry.x[:, k]).astype(int)]

        self.coefficients = dolfinx.fem.Function(quadrature)
        given = {form.coefficients: self.coefficients}
        self.form = dolfinx.fem.create_form(form.compiled, [functions, functions], mesh, {}, given, {})

    def cell_matrix(self, coefficients: Array) -> csr_array:
        self.coefficients.x.array.reshape(-1, len(coefficients))[self.slots] = coefficients.transpose(1, 2, 0)
        matrix = dolfinx.fem.assemble_matrix(self.form)
        own = np.flatnonzero(matrix.data)  # the pattern also has room for the neighbours' shares
        rows = np.repeat(self.nodes, np.diff(matrix.indptr))[own]
        return csr_array((matrix.data[own], (rows, self.nodes[matrix.indices[own]])), (self.space.size,) * 2)

    def _petsc_matrix(self, matrix: Matrix) -> Any:
        if isinstance(matrix, np.ndarray):
            dense = PETSc.Mat().createDense(matrix.shape, comm=self.mpi)
            dense.getDenseArray()[:] = matrix
            dense.assemble()
            return dense
        entries = matrix.tocoo()
        result = PETSc.Mat().create(self.mpi)
        result.setSizes(matrix.shape)
        result.setType("aij")
        result.setPreallocationCOO(entries.row.astype(PETSc.IntType), entries.col.astype(PETSc.IntType))
        result.setValuesCOO(entries.data)
        return result

    @contextmanager
    def solver(self, matrix: Matrix, operator: Operator | None) -> Iterator[Solve]:
        with ExitStack() as stack:

            def owned(item: Any) -> Any:  # destroyed by all ranks at once, not by a garbage collector
                stack.callback(item.destroy)
                return item

            factored, sparse = owned(self._petsc_matrix(matrix)), not isinstance(matrix, np.ndarray)
            del matrix
            x, b = map(owned, factored.createVecs())
            share = _Share(self, slice(*x.getOwnershipRange()), operator)
            ksp = owned(PETSc.KSP().create(self.mpi))
            if operator is None:
                ksp.setOperators(factored)
                ksp.setType("preonly")
            else:
                shell = owned(PETSc.Mat().createPython(factored.getSizes(), share, comm=self.mpi))
                ksp.setOperators(shell, factored)
                ksp.setType("gmres")
                ksp.setGMRESRestart(base.GMRES_RESTART)
                ksp.setTolerances(rtol=base.GMRES_TOLERANCE, max_it=base.GMRES_ITERATIONS)
                ksp.setInitialGuessNonzero(True)
            pc = owned(ksp.getPC())
            pc.setType("lu")
            if sparse and Tuning(self.space.states).distributed and PETSc.Sys.hasExternalPackage("mumps"):
                pc.setFactorSolverType("mumps")

            def solve(load: Array, guess: Array) -> Array:
                b.array[:], x.array[:] = load[share.rows], guess[share.rows]
                try:
                    ksp.solve(b, x)
                except PETSc.Error as error:
                    if error.ierr == _ZERO_PIVOT:
                        raise NotSolved(base.SINGULAR) from None
                    raise error.__cause__ or error from None  # PETSc wraps even Ctrl-C in the operator
                if ksp.getConvergedReason() < 0:
                    raise NotSolved(f"PETSc stopped with reason {ksp.getConvergedReason()}")
                return share.whole(x)

            yield solve


class _Share:
    """A rank's rows of PETSc's vectors, and of the matrix-free operator."""

    def __init__(self, owner: Backend, rows: slice, operator: Operator | None) -> None:
        self.owner, self.rows, self.operator = owner, rows, operator

    def whole(self, x: Any) -> Array:
        u = np.zeros(self.owner.space.size)
        u[self.rows] = x.array_r
        return self.owner.total(u)

    def mult(self, _: Any, x: Any, y: Any) -> None:
        assert self.operator is not None
        y.array[:] = self.operator(self.whole(x))[self.rows]
