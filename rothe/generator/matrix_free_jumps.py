"""Where the jumps land, for two states: Σ rate·u(x + a(x)·size), applied without a stored matrix."""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files
from itertools import pairwise

import numpy as np

from levysde import SetupError
from levysde.support import jit
from levysde.support.arrays import Array, Indices
from rothe.fem.jump_rules import Atoms
from rothe.fem.setting import Setting
from rothe.fem.space import Space

_LANDINGS_PER_THREAD = 200_000  # fewer are not worth starting one


@cache
def _kernel(degree: int) -> Callable[..., None] | None:
    source = f"#define NODES {degree + 1}\n" + files("rothe.generator").joinpath("gather.c").read_text()
    try:
        gather = jit.load(source).gather
    except SetupError:
        return None
    count, array = ctypes.c_ssize_t, np.ctypeslib.ndpointer(float, flags="C")
    pair = (count, array, array)  # two arrays and their length
    gather.argtypes, gather.restype = (count, array, *pair, *pair, *pair, array, array), None
    return gather


class Landings:
    """The jumps from the quadrature points of this rank's cells. Memory grows with those points alone."""

    def __init__(
        self, setting: Setting, space: Space, cells: Indices, atoms: Sequence[Atoms], threads: int
    ) -> None:
        self.setting, self.space, self.cells = setting, space, cells
        x = space.points(cells).reshape(2, -1)
        a = setting.query.dynamics.coefficient_at(x)
        self.terms = [
            (np.vstack([x, a[:, j]]).T.copy(), one) for j, one in enumerate(atoms) if len(one.sizes)
        ]
        self.count = x.shape[1]
        landings = self.count * sum(len(one.sizes) for one in atoms)
        self.threads = max(1, min(threads, landings // _LANDINGS_PER_THREAD))
        self.kernel = _kernel(space.degree)
        self.all_dofs = space.dofs(np.arange(space.cells))
        self.dofs, self.weights, self.table = (
            self.all_dofs[cells].ravel(),
            space.weights(cells),
            space.table(),
        )

    def outside(self) -> Array:
        """The loads of the two `setting.outside` values, from jumps that leave the domain."""
        sums = np.zeros((2, self.count))
        for points, atoms in self.terms:
            x, a = points[:, :2].T.copy(), points[:, 2:].T.copy()
            for size, rate in zip(atoms.sizes, atoms.rates, strict=True):
                y = x + a * size
                out = ~self.space.contains(y)
                sums[:, out] += self.setting.landing(y[:, out], rate)
        return np.array([self._test(part) for part in sums])

    def __call__(self, u: Array) -> Array:
        """The load of the jumps that land inside, on the function u."""
        sums = np.zeros(self.count)
        if self.kernel is None:
            for points, atoms in self.terms:
                for size, rate in zip(atoms.sizes, atoms.rates, strict=True):
                    sums += rate * (self.space.at((points[:, :2] + points[:, 2:] * size).T) @ u)
        else:
            self._gather(self.kernel, u, sums)
        return self._test(sums)

    def _test(self, sums: Array) -> Array:
        parts = sums.reshape(self.weights.shape) * self.weights @ self.table
        return np.bincount(self.dofs, parts.ravel(), self.space.size).astype(float)

    def _gather(self, kernel: Callable[..., None], u: Array, sums: Array) -> None:
        space, n = self.space, self.space.degree + 1
        powers = space.element.monomials
        padded = np.pad(powers.T, ((0, 0), (0, -n % 4)))
        coefficients = powers @ (u[self.all_dofs].reshape(-1, n) @ padded).reshape(space.cells, n, -1)
        mesh = [part for k in (0, 1) for part in (space.grid[k], space.edges[k], 2 / space.widths[k])]

        def work(ends: tuple[int, int]) -> None:
            share = slice(*ends)
            for points, atoms in self.terms:
                jumps = (len(atoms.sizes), atoms.sizes, atoms.rates)
                kernel(ends[1] - ends[0], points[share], *jumps, *mesh, coefficients, sums[share])

        if self.threads == 1:
            work((0, self.count))
            return
        # Shares start at even points, so that each point adds its jumps in one order whatever the threads.
        starts = [self.count * k // self.threads // 2 * 2 for k in range(self.threads)]
        with ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(work, pairwise([*starts, self.count])))
