"""A driver whose Lévy measure is replaced by finitely many jump sizes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from levysde import Driver
from levysde.support.arrays import Array


@dataclass(frozen=True, eq=False)
class JumpQuadrature:
    """The Lévy process with jumps of `sizes` z_k at `rates` w_k, and the generator

    drift·u' + variance·u''/2 + Σ w_k (u(x + z_k) - u - z_k u' 1{|z_k| < radius}).
    """

    sizes: Array
    rates: Array
    variance: float
    drift: float
    radius: float

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The rising lengths |z|, and partial sums with axes (side, power, length): see `moments`."""
        order = np.argsort(np.abs(self.sizes))
        lengths, rates = np.abs(self.sizes[order]), self.rates[order] * (self.sizes[order] * [[-1], [1]] > 0)
        sums = np.zeros((2, 3, len(order) + 1))
        sums[:, :2, -2::-1] = (rates[:, None] * lengths ** np.arange(2)[:, None])[..., ::-1].cumsum(-1)
        sums[:, 2, 1:] = (rates * lengths**2).cumsum(-1)
        return lengths, sums

    def moments(self, radius: Array | float) -> Array:
        """Σ w_k and Σ w_k |z_k| from the radius on, and Σ w_k z_k² below it.

        The axes are (down or up, power, ...). Each is summed from the end at which it is small.
        """
        lengths, sums = self._sums
        return sums[..., np.searchsorted(lengths, radius)]

    def drift_within(self, radius: Array | float) -> Array:
        """The drift of the same process if the jumps below another radius are compensated.

        It is `drift` plus Σ w_k z_k over the jumps that become compensated, less those that cease to be.
        """
        own, other = (up - down for down, up in (self.moments(r)[:, 1] for r in (self.radius, radius)))
        return self.drift + (own - other)

    def diffused(self, radius: float) -> "JumpQuadrature":
        """With the jumps below that radius turned into Brownian noise of their variance Σ w_k z_k²."""
        small, drift = np.abs(self.sizes) < radius, float(self.drift_within(radius))
        variance = self.variance + float(self.rates[small] @ self.sizes[small] ** 2)
        return JumpQuadrature(self.sizes[~small], self.rates[~small], variance, drift, radius)

    def preconditioner(self, rate: float, frequency: float) -> "JumpQuadrature":
        """The `diffused` process that serves best in a preconditioner, which forgets where jumps land.

        At the rate q, a step has the real symbol q + variance·θ²/2 + Σ w_k (1 - cos θz_k), and the
        preconditioner the same without the cosines. The radius is that for which the largest ratio of the
        two over the smallest, the condition number, is least. θ runs over four decades below `frequency`.
        """
        theta = frequency * np.geomspace(1e-4, 1, 40)
        true = rate + self.variance * theta**2 / 2 + (1 - np.cos(np.outer(theta, self.sizes))) @ self.rates
        radii, groups = np.unique(np.abs(self.sizes), return_inverse=True)
        rates = np.bincount(groups, self.rates)
        variances = self.variance + np.append(0, np.cumsum(rates * radii**2))
        leaving = np.append(np.cumsum(rates[::-1])[::-1], 0)
        ratios = true / (rate + np.outer(variances, theta**2 / 2) + leaving[:, None])
        return self.diffused(np.append(radii, np.inf)[np.argmin(ratios.max(1) / ratios.min(1))])


def full_rule(driver: Driver) -> JumpQuadrature:
    """The measure's own fine rule. Only the jumps below its first panel become Brownian noise."""
    sides = driver.sides
    sizes = np.concatenate([[], *(side.sign * side.rule[0].ravel() for side in sides)])
    rates = np.concatenate([[], *(side.rule[1].ravel() for side in sides)])
    tiny = sum(float(side.moment(2, 0, side.edges[0])) for side in sides)
    return JumpQuadrature(sizes, rates, driver.sigma**2 + tiny, driver.truncated_drift(1.0), 1.0)
