"""What a back end supplies: the cells of this rank, their local matrices, and linear solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ClassVar, NamedTuple, TypeAlias

from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices
from levysde.support.ranks import Comm
from rothe.fem import Space

Matrix: TypeAlias = csr_array | Array  # a sparse one gets a sparse LU, and a dense one LAPACK's
Operator: TypeAlias = Callable[[Array], Array]
Solve: TypeAlias = Callable[[Array, Array], Array]  # from the right-hand side and a guess

SINGULAR = "their matrix is singular"
GMRES_TOLERANCE = 1e-10  # the residual: far below the accuracy of two states, and above rounding
GMRES_RESTART, GMRES_ITERATIONS = 60, 1200  # the vectors that it keeps; after 20 restarts it has stalled


class NotSolved(ArithmeticError):
    """A linear system is singular, or its iteration does not converge."""


class Backend(ABC):
    """One space on one back end. Vectors are whole on every rank; a matrix is the sum of their shares."""

    name: ClassVar[str]
    cells: Indices

    def __init__(self, space: Space, comm: Comm) -> None:
        self.space, self.comm = space, comm

    @abstractmethod
    def cell_matrix(self, coefficients: Array) -> csr_array:
        """∫ v L u over this rank's cells, for all basis functions u and v.

        The coefficients of L have the axes (one of `Space.derivatives`, cell, quadrature point).
        """

    @abstractmethod
    def solver(self, matrix: Matrix, operator: Operator | None) -> AbstractContextManager[Solve]:
        """Factor the matrix. If an operator is given, solve with that, preconditioned by the matrix."""

    def total(self, share: Array) -> Array:
        """The sum of an array over the ranks."""
        if self.comm is None:
            return share
        whole = share.copy()
        self.comm.Allreduce(share.copy(), whole)
        return whole


class Resources(NamedTuple):
    """What does the work: a back end, the ranks that share each solve, and the threads of each rank."""

    backend: type[Backend]
    comm: Comm = None
    threads: int = 1
