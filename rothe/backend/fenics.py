"""The default back end: DOLFINx assembles the cells and exchanges ghosts, and PETSc factors."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import basix.ufl
import numpy as np
import ufl
from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices
from rothe.backend.base import SINGULAR, NotSolved, Operator
from rothe.backend.forms import CELLS, CellMatrices
from rothe.backend.serial import SciPyBackend
from rothe.backend.startup import MPI, PETSc, dolfinx
from rothe.fem import Space

ASSEMBLED_STATES = 2  # FFCx has no sum factorisation, without which a hexahedron takes 100 times as long
_ZERO_PIVOT = 71  # PETSC_ERR_MAT_LU_ZRPVT
_WORKSPACE, _SPARE_PERCENT = 14, 60  # MUMPS's control for the room that pivots may take; it is seldom touched


class DolfinxBackend(SciPyBackend):
    name = "dolfinx"

    @cached_property
    def _assembler(self) -> CellMatrices:
        """On a mesh of this rank's cells. DOLFINx counts a cell's vertices along the first axis first."""
        states, corners = self.space.states, Space(self.space.edges, 1)
        order = np.arange(2**states).reshape([2] * states).T.ravel()
        used, cells = np.unique(corners.dofs(self.partition.cells)[:, order], return_inverse=True)
        geometry = ufl.Mesh(basix.ufl.element("Lagrange", CELLS[states], 1, shape=(states,)))
        vertices = np.ascontiguousarray(corners.nodes[:, used].T)
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 2**states), geometry, vertices)
        return CellMatrices(mesh, self.space.degree)

    def cell_matrices(self, coefficients: Array) -> Array:
        states = self.space.states
        if states > ASSEMBLED_STATES or not len(self.partition.cells):
            return super().cell_matrices(coefficients)
        assembler = self._assembler
        ours = assembler.mesh.topology.original_cell_index
        for function, values in zip(
            assembler.coefficients, np.split(coefficients, [1, 1 + states]), strict=True
        ):
            slots = function.function_space.dofmap.list
            function.x.array.reshape(-1, len(values))[slots] = values[:, ours].transpose(1, 2, 0)
        nodes = np.lexsort(assembler.functions.element.basix_element.points.round(9).T[::-1])
        return assembler.assemble()[np.ix_(np.argsort(ours), nodes, nodes)]

    def inverse(self, share: csr_array, starts: Indices) -> Operator:
        """The band matrix of one state is factored sooner than PETSc is set up."""
        if self.space.states == 1:
            return super().inverse(share, starts)
        comm = self.partition.comm or MPI.COMM_SELF
        PETSc.garbage_cleanup(comm)  # the ranks free together the factors that all of them have dropped
        pc = PETSc.PC().create(comm)
        pc.setOperators(matrix := _divided(share, starts, comm))
        del share
        pc.setType("lu")
        if PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(_WORKSPACE, _SPARE_PERCENT)
        try:
            pc.setUp()
        except PETSc.Error as error:
            raise NotSolved(SINGULAR) if error.ierr == _ZERO_PIVOT else error from None
        if reason := comm.allreduce(pc.getFailedReason(), MPI.MAX):
            full = reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
            raise NotSolved("their factors do not fit into memory" if full else SINGULAR)
        x, b = matrix.createVecs()

        def solve(load: Array) -> Array:
            b.array[:] = load
            pc.apply(b, x)
            return x.array_r.copy()

        return solve


def _divided(share: csr_array, starts: Indices, comm: Any) -> Any:
    """The sum of the ranks' shares as a PETSc matrix, of which each rank holds its own rows."""
    own = share
    if comm.size > 1:
        parts = [share[first:last] for first, last in pairwise(starts)]
        own, parts[comm.rank] = parts[comm.rank], None
        received = [part for part in comm.alltoall(parts) if part is not None]
        own = own + sum(received[1:], received[0])
    own.sum_duplicates()
    entries = (
        own.indptr.astype(PETSc.IntType, copy=False),
        own.indices.astype(PETSc.IntType, copy=False),
        own.data,
    )
    return PETSc.Mat().createAIJ((own.shape, own.shape), csr=entries, comm=comm)
