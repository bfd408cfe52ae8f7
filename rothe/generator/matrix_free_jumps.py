"""Where one term's jumps land in the plane, applied without a stored matrix."""

import numpy as np

from levysde.model.terms import Noise
from levysde.support.arrays import Array, Indices
from rothe.fem import Setting, Space
from rothe.fem.boundary import landing_values
from rothe.fem.jump_quadrature import JumpQuadrature
from rothe.generator.gather import Gather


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
        self.gather = Gather(space, len(self.points), len(rule.sizes), threads)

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
        sums, rule, library = np.zeros(len(self.points)), self.rule, self.gather.library
        if library is None:
            x, a = np.split(self.points.T, 2)
            for size, rate in zip(rule.sizes, rule.rates, strict=True):
                sums += rate * (self.space.evaluation_matrix(x + a * size) @ u)
        else:
            others = len(rule.sizes), rule.sizes, rule.rates, *self.gather.arguments(u)
            self.gather.run(
                lambda part: library.gather(len(sums[part]), self.points[part], *others, sums[part])
            )
        return self.space.assemble_load(self.cells, sums)
