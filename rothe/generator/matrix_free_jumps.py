"""Where one term's jumps land in the plane, applied without a stored matrix."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files

import numpy as np

from levysde import SetupError
from levysde.model.terms import Noise
from levysde.support import jit
from levysde.support.arrays import Array, Indices
from rothe.fem import Setting, Space
from rothe.fem.boundary import landing_values
from rothe.fem.jump_quadrature import JumpQuadrature

_LANDINGS_PER_THREAD = 200_000  # fewer are not worth starting one


@cache
def _kernel(degree: int) -> Callable[..., None] | None:
    """The compiled loop for elements of that degree, or None where there is no compiler."""
    source = f"#define NODES {degree + 1}\n" + files("rothe.generator").joinpath("gather.c").read_text()
    try:
        gather = jit.load(source).gather
    except SetupError:
        return None
    count, array = ctypes.c_ssize_t, np.ctypeslib.ndpointer(float, flags="C")
    pair = (count, array, array)  # two arrays and their length
    gather.argtypes, gather.restype = (count, array, *pair, *pair, *pair, array, array), None
    return gather


class MatrixFreeJumps:
    """u -> ∫ v(x) Σ_k w_k u(x + a(x) z_k) dx over some cells, for a rule's sizes z_k and rates w_k.

    u is evaluated anew at every landing place of every quadrature point, by Horner's rule in the cell
    that holds it. So the memory grows with the number of points alone. The rest of the jump integral,
    the rate of leaving and the compensator, is local.
    """

    def __init__(self, space: Space, cells: Indices, noise: Noise, rule: JumpQuadrature, threads: int):
        self.space, self.cells, self.noise, self.rule = space, cells, noise, rule
        x = space.points(cells).reshape(2, -1)
        self.points = np.vstack([x, noise.at(x)]).T.copy()  # in rows (x, a(x))
        self.threads = max(1, min(threads, len(self.points) * len(rule.sizes) // _LANDINGS_PER_THREAD))
        self.kernel, self.dofs = _kernel(space.degree), space.dofs(np.arange(space.cells))

    def sources(self, setting: Setting) -> Array:
        """The loads of the pair of exterior values, from the jumps that leave the domain."""
        sums, (x, a) = np.zeros((2, len(self.points))), np.split(self.points.T.copy(), 2)
        for size, rate in zip(self.rule.sizes, self.rule.rates, strict=True):
            y = x + a * size
            out = ~self.space.contains(y)
            sums[:, out] += landing_values(setting, y[:, out], rate)
        return np.array([self.space.assemble_load(self.cells, part) for part in sums])

    def __matmul__(self, u: Array) -> Array:
        """The load of the jumps that land inside, on the function u."""
        sums, (x, a) = np.zeros(len(self.points)), np.split(self.points.T, 2)
        if self.kernel is None:
            for size, rate in zip(self.rule.sizes, self.rule.rates, strict=True):
                sums += rate * (self.space.evaluation_matrix(x + a * size) @ u)
        else:
            self._gather(self.kernel, u, sums)
        return self.space.assemble_load(self.cells, sums)

    def _gather(self, kernel: Callable[..., None], u: Array, sums: Array) -> None:
        space, rule, n = self.space, self.rule, self.space.degree + 1
        padded = np.pad(space.element.monomials.T, ((0, 0), (0, -n % 4)))
        powers = space.element.monomials @ (u[self.dofs].reshape(-1, n) @ padded).reshape(space.cells, n, -1)
        mesh = [part for k in (0, 1) for part in (space.grid[k], space.edges[k], 2 / space.widths[k])]

        def work(points: Array, sums: Array) -> None:
            kernel(len(points), points, len(rule.sizes), rule.sizes, rule.rates, *mesh, powers, sums)

        if self.threads == 1:
            work(self.points, sums)
            return
        # Shares start at even points, so that each point adds its jumps in one order whatever the threads.
        starts = [len(sums) * k // self.threads // 2 * 2 for k in range(1, self.threads)]
        with ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(work, np.split(self.points, starts), np.split(sums, starts)))
