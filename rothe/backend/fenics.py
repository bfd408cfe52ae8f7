"""The default back end: DOLFINx assembles the cells and exchanges ghosts, and PETSc factors."""

import weakref
from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices
from levysde.support.ranks import Comm
from rothe.backend.assembler import CELLS, assembler
from rothe.backend.base import SINGULAR, TOO_LARGE, NotSolved, Operator
from rothe.backend.serial import SciPyBackend
from rothe.backend.startup import MPI, PETSc

_ZERO_PIVOT, _NO_MEMORY = 71, 55  # PETSC_ERR_MAT_LU_ZRPVT and PETSC_ERR_MEM
_MUMPS_NO_MEMORY = -5, -7, -13, -19  # its INFOG(1) for a failed allocation, and for a cap that is too low
_WORKSPACE, _SPARE_PERCENT = 14, 60  # MUMPS's control for the room that pivots may take; it is seldom touched

# For each communicator, the factors on it and who uses them. Its ranks must destroy them together, which a
# garbage collector would not, and before MPI ends.
_SHARED: dict[int, list[tuple["_Lu", weakref.ref[Operator]]]] = defaultdict(list)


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
        self.release(self.partition.comm, everything=False)
        lu = _Lu(_divided(share, starts, self.partition.comm or MPI.COMM_SELF))
        del share

        def solve(load: Array) -> Array:
            return lu.solve(load)

        if self.partition.comm is not None:
            _SHARED[self.partition.comm.py2f()].append((lu, weakref.ref(solve)))
        lu.factor()
        return solve

    @staticmethod
    def release(comm: Comm, *, everything: bool = True) -> None:
        """Or only the factors that every rank has dropped."""
        if comm is not None and (held := _SHARED.pop(comm.py2f(), None)):
            dropped = np.all(comm.allgather([everything or user() is None for _, user in held]), axis=0)
            for (lu, user), unused in zip(held, dropped, strict=True):
                if unused:
                    lu.destroy()
                else:
                    _SHARED[comm.py2f()].append((lu, user))


class _Lu:
    """PETSc's factors of a matrix, by MUMPS where PETSc has it."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._pc, self._factors = matrix, PETSc.PC().create(matrix.comm), PETSc.Mat()
        self._x, self._b = matrix.createVecs()

    def factor(self) -> None:
        """Only the factors are kept, not the matrix."""
        pc = self._pc
        pc.setOperators(self._matrix)
        pc.setType("lu")
        if mumps := PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        self._factors = pc.getFactorMatrix()
        if mumps:
            self._factors.setMumpsIcntl(_WORKSPACE, _SPARE_PERCENT)
        try:
            pc.setUp()
        except PETSc.Error as error:
            failures = {_ZERO_PIVOT: NotSolved(SINGULAR), _NO_MEMORY: MemoryError(TOO_LARGE)}
            raise failures.get(error.ierr, error) from None
        if reason := pc.comm.tompi4py().allreduce(pc.getFailedReason(), MPI.MAX):
            full = reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
            if full or (mumps and self._factors.getMumpsInfog(1) in _MUMPS_NO_MEMORY):
                raise MemoryError(TOO_LARGE)
            raise NotSolved(SINGULAR)
        pc.destroy()
        self._matrix.destroy()

    def solve(self, load: Array) -> Array:
        self._b.array[:] = load
        self._factors.solve(self._b, self._x)
        return np.array(self._x.array_r)

    def destroy(self) -> None:
        for part in (self._pc, self._factors, self._x, self._b, self._matrix):
            part.destroy()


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
