"""A driver whose Lévy measure is replaced by finitely many jump sizes."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from levysde import Driver
from levysde.drivers.measure import JumpSide
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule, measure_rule

_NODES = 4  # on each piece of a panel


@dataclass(frozen=True, eq=False)
class Atoms:
    """Jumps of `sizes` at `rates`, a Brownian `variance`, and the `drift` that goes with compensating
    the jumps smaller than `radius`."""

    sizes: Array
    rates: Array
    variance: float
    drift: float
    radius: float

    def drift_within(self, radius: Array | float) -> Array:
        """The drift that goes with compensating the jumps smaller than another radius."""
        order = np.argsort(-np.abs(self.sizes))
        falling = -np.abs(self.sizes[order])
        beyond = np.append(0, np.cumsum((self.rates * self.sizes)[order]))
        own, other = (beyond[np.searchsorted(falling, -r, side="right")] for r in (self.radius, radius))
        return self.drift + (own - other)

    def diffused(self, radius: float) -> "Atoms":
        """With the jumps below that radius turned into Brownian noise of the same variance."""
        small = np.abs(self.sizes) < radius
        variance = self.variance + float(self.rates[small] @ self.sizes[small] ** 2)
        return Atoms(
            self.sizes[~small], self.rates[~small], variance, float(self.drift_within(radius)), radius
        )

    def stand_in(self, rate: float, frequency: float) -> "Atoms":
        """For a preconditioner, which forgets where jumps land: the `diffused` driver that serves best.

        Best is the least spread, up to that frequency, of the ratio of the two resolvents' symbols.
        """
        theta = frequency * np.geomspace(1e-4, 1, 40)
        true = rate + self.variance * theta**2 / 2 + (1 - np.cos(np.outer(theta, self.sizes))) @ self.rates

        def spread(other: Atoms) -> float:
            return float(np.ptp(np.log(true / (rate + other.variance * theta**2 / 2 + other.rates.sum()))))

        return min(map(self.diffused, [*np.abs(self.sizes), math.inf]), key=spread)


def all_atoms(driver: Driver) -> Atoms:
    """The measure's own fine rule, for where the jumps are not approximated."""
    sides = driver.sides
    sizes = np.concatenate([[], *(side.sign * side.rule[0].ravel() for side in sides)])
    rates = np.concatenate([[], *(side.rule[1].ravel() for side in sides)])
    tiny = sum(float(side.moment(2, 0, side.edges[0])) for side in sides)
    return Atoms(sizes, rates, driver.sigma**2 + tiny, driver.truncated_drift(1.0), 1.0)


@dataclass(frozen=True)
class Resolution:
    """What a rule must resolve: features of size `length`, for a payoff that grows like
    exp(tilt·z)·z^degree, over that `horizon`. Jumps less likely than `negligible` are left out."""

    radius: float
    length: float
    horizon: float
    negligible: float
    tilt: float
    degree: float


def few_atoms(driver: Driver, need: Resolution) -> Atoms:
    """A positive Gauss rule on geometric panels.

    Below `need.radius` a diffusion and one jump a side match the second to fourth moments.
    """
    variance, sizes, rates = driver.sigma**2, [np.empty(0)], [np.empty(0)]
    for side in driver.tilted_sides(need.tilt):
        second, third, fourth = (float(side.moment(k, 0, need.radius)) for k in (2, 3, 4))
        pieces = _panels(side, need)
        if fourth > 1e-200:
            size = fourth / third
            pieces.append((np.array([size]), np.array([third / size**3])))
            variance += max(second - third / size, 0)
        sizes += [side.sign * z for z, _ in pieces]
        rates += [w for _, w in pieces]
    z, w = np.concatenate(sizes), np.concatenate(rates)
    order = np.argsort(z)
    return Atoms(z[order], w[order], variance, driver.truncated_drift(need.radius), need.radius)


def _panels(side: JumpSide, need: Resolution) -> list[tuple[Array, Array]]:
    def fine(low: float, high: float) -> tuple[Array, Array]:
        cuts = np.union1d([low, high], side.edges[(low < side.edges) & (side.edges < high)])
        z, w = (part.ravel() for part in interval_rule(cuts[:-1], cuts[1:], 10))
        return z, w * side.density(z)

    def chance(z: Array, w: Array) -> float:
        growth = need.tilt * z + need.degree * np.log1p(z / need.length)
        return need.horizon * float(w @ np.exp(np.minimum(growth, 600)))

    count = math.ceil(math.log(max(side.edges[-1] / need.radius, 1), 3))
    panels = list(pairwise(np.minimum(need.radius * 3.0 ** np.arange(count + 1), side.edges[-1])))
    chances = np.array([chance(*fine(*panel)) for panel in panels])
    kept = np.count_nonzero(np.cumsum(chances[::-1]) > need.negligible)
    pieces = []
    for (low, high), share in zip(panels[:kept], chances, strict=False):
        # A piece's error goes like its chance times its width to the power 2·_NODES.
        wanted = (high - low) / need.length * min(share, 1) ** (1 / (2 * _NODES))
        most = math.sqrt(share / need.negligible) / 30
        cuts = np.linspace(low, high, math.ceil(min(wanted, most, 64)) + 1)
        for z, w in (fine(*piece) for piece in pairwise(cuts)):
            if chance(z, w) > need.negligible / 100:
                pieces.append(measure_rule(z, w, _NODES if chance(z, w) > 30 * need.negligible else 2))
    return pieces
