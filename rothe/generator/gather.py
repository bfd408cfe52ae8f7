"""The compiled loops that evaluate a function in the plane where jumps land, and their threads."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Any

import numpy as np

from levysde import SetupError
from levysde.support import jit
from levysde.support.arrays import Array
from rothe.fem import Space

_LANDINGS_PER_THREAD = 200_000  # fewer are not worth starting one


@cache
def _library(degree: int) -> Any:
    """The loops for elements of that degree, or None where there is no compiler."""
    source = f"#define NODES {degree + 1}\n" + files("rothe.generator").joinpath("gather.c").read_text()
    try:
        library = jit.load(source)
    except SetupError:
        return None
    count, array = ctypes.c_ssize_t, np.ctypeslib.ndpointer(float, flags="C")
    pair = (count, array, array)  # two arrays and their length
    function = (*pair, *pair, array)
    library.gather.argtypes, library.gather.restype = (count, array, *pair, *function, array), None
    library.add.argtypes, library.add.restype = (*pair, ctypes.c_double, *function, array), None
    return library


class Gather:
    """For that many points, each with that many landing places. `library` is None without a compiler."""

    def __init__(self, space: Space, points: int, landings: int, threads: int) -> None:
        self.space, self.points, self.library = space, points, _library(space.degree)
        self.threads = max(1, min(threads, points * landings // _LANDINGS_PER_THREAD))
        self._dofs = space.dofs(np.arange(space.cells))

    def arguments(self, u: Array) -> list[Any]:
        """The function u as the loops take it: the mesh, and its coefficients in each cell."""
        space, n = self.space, self.space.degree + 1
        padded = np.pad(space.element.monomials.T, ((0, 0), (0, -n % 4)))
        powers = space.element.monomials @ (u[self._dofs].reshape(-1, n) @ padded).reshape(space.cells, n, -1)
        return [
            *(part for k in (0, 1) for part in (space.grid[k], space.edges[k], 2 / space.widths[k])),
            powers,
        ]

    def run(self, work: Callable[[slice], None]) -> None:
        """Do the work on shares of the points.

        They start at even points, so that each point adds its jumps in one order whatever the threads.
        """
        if self.threads == 1:
            work(slice(None))
            return
        starts = [self.points * k // self.threads // 2 * 2 for k in range(self.threads)]
        with ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(work, (slice(*ends) for ends in pairwise([*starts, self.points]))))
