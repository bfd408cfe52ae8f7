"""Where one noise's jumps land, with several states, applied without a stored matrix.

For the sizes z_k and the rates w_k of a rule, this is u -> Σ_k w_k u(x + a(x) z_k) at the quadrature points
x of some cells. The rest of the jump integral, the rate of leaving and the compensator, is local.
"""

import numpy as np

from levysde.model.terms import Noise
from levysde.support.arrays import Array, Indices
from rothe.fem import Setting, Space
from rothe.fem.boundary import landing_values
from rothe.fem.jump_quadrature import JumpQuadrature
from rothe.generator.gather import Gather
from rothe.generator.separable import SeparableSum, axis_lines

_LANDINGS = 1 << 16  # at a time, which keeps the work in the processor's cache


def _rays(space: Space, cells: Indices, noise: Noise) -> tuple[Array, Array]:
    x = space.points(cells).reshape(space.states, -1)
    return x, noise.at(x)


def _outside(setting: Setting, space: Space, x: Array, a: Array, rule: JumpQuadrature) -> Array:
    """The sums for the pair of exterior values. Only sizes that lead a ray out of the domain are read."""
    (low, high), sums = space.box.T[..., None], np.zeros((2, len(x.T)))
    with np.errstate(all="ignore"):
        ends = np.sort(np.where(a == 0, [[[-np.inf]], [[np.inf]]], np.array([low - x, high - x]) / a), axis=0)
    shortest, longest, step = ends[0].max(0), ends[1].min(0), 1 + _LANDINGS // len(rule.sizes)
    for some in (slice(first, first + step) for first in range(0, len(x.T), step)):
        point, k = np.nonzero((rule.sizes < shortest[some, None]) | (rule.sizes > longest[some, None]))
        y = x[:, some][:, point] + a[:, some][:, point] * rule.sizes[k]
        values = landing_values(setting, y, rule.rates[k] * ~space.contains(y))
        sums[:, some] = [np.bincount(point, part, len(shortest[some])) for part in values]
    return sums


class SeparableJumps(SeparableSum):
    """The sum where each entry of a reads only its own state. `outside` is as for `MatrixFreeJumps`."""

    def __init__(
        self, setting: Setting, space: Space, cells: Indices, noise: Noise, rule: JumpQuadrature, threads: int
    ) -> None:
        lines = enumerate(axis_lines(setting, space))
        places = [y[k] + np.outer(rule.sizes, noise.column[k].finite(*y)) for k, y in lines]
        super().__init__(space, cells, places, rule.rates, threads)
        self.outside = _outside(setting, space, *_rays(space, cells, noise), rule)


class MatrixFreeJumps:
    """The sum for any a. `outside` holds the same sums for the pair of exterior values.

    u is evaluated anew at every landing place of every point, by Horner's rule in the cell that holds it.
    So the memory grows with the number of points alone.
    """

    def __init__(
        self, setting: Setting, space: Space, cells: Indices, noise: Noise, rule: JumpQuadrature, threads: int
    ) -> None:
        self.space, self.cells, self.noise, self.rule = space, cells, noise, rule
        moved = [axis for axis in range(space.states) if noise.moves_along(axis)] or [0]
        x, a = _rays(space, cells, noise)
        self._points = np.vstack([x[moved], a[moved]]).T.copy()
        places = space.point_places(cells).reshape(x.shape)
        self.gather = Gather(space, moved, places, len(rule.sizes), threads)
        self.outside = _outside(setting, space, x, a, rule)

    def __call__(self, u: Array) -> Array:
        """The part that lands inside, on a whole vector."""
        sums, rule, gather = np.zeros(len(self._points)), self.rule, self.gather
        if gather.library is None:
            x, a = _rays(self.space, self.cells, self.noise)
            for size, rate in zip(rule.sizes, rule.rates, strict=True):
                sums += rate * (self.space.evaluation_matrix(x + a * size) @ u)
            return sums
        shared = len(rule.sizes), rule.sizes, rule.rates, *gather.function(u)

        def work(part: slice) -> None:
            points = self._points[part]
            gather.library.along_rays(len(points), points, gather.offsets[part], *shared, sums[part])

        gather.run(work)
        return sums
