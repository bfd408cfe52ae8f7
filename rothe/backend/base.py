"""What a back end supplies: the local terms' matrix in each cell, and the factors of a sparse matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

from scipy.sparse import csr_array

from levysde.support.arrays import Array, Indices
from levysde.support.ranks import Comm
from rothe.backend.partition import Partition
from rothe.fem import Space

Operator: TypeAlias = Callable[[Array], Array]

SINGULAR = "their matrix is singular"
TOO_LARGE = "the factors of Rothe's equations do not fit"


class NotSolved(ArithmeticError):
    """A linear system is singular, or its iteration does not converge."""


class Backend(ABC):
    """One space on one back end, divided among the ranks by its `partition`."""

    name: ClassVar[str]

    def __init__(self, space: Space, comm: Comm) -> None:
        self.space, self.partition = space, Partition(space, comm)

    @abstractmethod
    def cell_matrices(self, coefficients: Array) -> Array:
        """∫ v L u over each of this rank's cells, with axes (cell, test node, trial node).

        The coefficients of L have the axes (one of `Space.derivatives`, cell, quadrature point).
        """

    @abstractmethod
    def inverse(self, share: csr_array, starts: Indices) -> Operator:
        """That of the sum of the ranks' shares, by LU. Rank r has a vector's entries from `starts[r]` on."""

    @staticmethod  # noqa: B027 - a serial back end shares nothing
    def release(comm: Comm) -> None:
        """Free all that these ranks have built together. They all call it when they are done."""


class Resources(NamedTuple):
    """What does the work: a back end, the ranks that share each solve, and the threads of each rank."""

    backend: type[Backend]
    comm: Comm = None
    threads: int = 1
