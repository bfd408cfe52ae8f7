"""The default back end: DOLFINx assembles the cells and exchanges ghosts, and PETSc factors."""

from itertools import pairwise
from typing import Any

from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices
from rothe.backend.assembler import CELLS, assembler
from rothe.backend.base import SINGULAR, NotSolved, Operator
from rothe.backend.serial import SciPyBackend
from rothe.backend.startup import MPI, PETSc

_ZERO_PIVOT = 71  # PETSC_ERR_MAT_LU_ZRPVT
_WORKSPACE, _SPARE_PERCENT = 14, 60  # MUMPS's control for the room that pivots may take; it is seldom touched


class DolfinxBackend(SciPyBackend):
    name = "dolfinx"

    def cell_matrices(self, coefficients: Array) -> Array:
        space = self.space
        if space.states not in CELLS:
            return super().cell_matrices(coefficients)
        return assembler(space.states, space.degree).matrices(space, self.partition.cells, coefficients)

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
