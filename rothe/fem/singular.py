"""Barriers at which the noise dies or the drift is infinite: whether paths reach them, and how u vanishes.

Let d be the distance from the barrier. Paths reach it if some power d^γ with 0 < γ ≤ 1 is a barrier
function in Perron's sense: -A d^γ / d^γ grows without bound as d falls. Then u behaves like d^γ for the
largest such γ, the root of the indicial equation A d^γ = 0. For dY = b dt + σ√Y dW that is 1 - 2b/σ².

No polynomial follows d^γ, and with a small γ no mesh does either. So the cells halve towards the barrier,
and in the last of them the power law takes the place of the equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from levysde.model.dynamics import Dynamics
from levysde.support.arrays import Array
from rothe.fem.jump_rules import Atoms

_LEAST_EXPONENT = 1e-9  # the chance of reaching the barrier is proportional to γ, so less is nothing
_NEAREST = 1e-12  # of the distance to the points: where the limit d -> 0 is read
_ROUNDING = 1e-10  # of the barrier's place: a smaller distance has under six digits
_FARTHER = 1e3  # the ratio of the two distances that are compared
_CHANGE = 1.05  # over that ratio, a power of d from 0.007 up is told from a constant
_LONGEST_JUMP = 1e6  # in units of d; longer ones are a source for u near the barrier, not part of its shape
_MOST_LAYERS = 120  # each takes 12 unknowns


@dataclass(frozen=True, eq=False)
class SingularBarrier:
    """A barrier of a problem with one state. The paths live on the side `inward`, up to `length` away."""

    dynamics: Dynamics
    atoms: Sequence[Atoms]
    place: float
    inward: int
    length: float

    @property
    def _nearest(self) -> float:
        return max(_NEAREST * self.length, _ROUNDING * abs(self.place))

    def _relative(self, d: float) -> tuple[Array, float, float]:
        """a/d for each driver, and the drift and the variance of the distance in units of d."""
        y = np.array([[self.place + self.inward * d]])
        gains = (
            self.inward * self.dynamics.coefficient_at(y, finite=False)[0, :, 0] / abs(y.item() - self.place)
        )
        drift = self.inward * self.dynamics.drift_at(y, finite=False).item() / abs(y.item() - self.place)
        pairs = list(zip(gains, self.atoms, strict=True))
        drift += sum(gain * float(one.drift_within(1 / abs(gain))) for gain, one in pairs if gain)
        return gains, drift, sum(gain**2 * one.variance for gain, one in pairs)

    def _symbol(self, exponent: float, d: float) -> float:
        """A d^γ / (γ d^γ)."""
        gains, drift, variance = self._relative(d)
        total = drift + (exponent - 1) * variance / 2
        for gain, one in zip(gains, self.atoms, strict=True):
            x = np.minimum(gain * one.sizes, _LONGEST_JUMP)
            inside = np.where(x > -1, x, 0)  # a jump over the barrier says nothing about creeping up to it
            change = np.expm1(exponent * np.log1p(inside)) / exponent - inside * (np.abs(x) < 1)
            total += np.where(np.abs(x) < 1e-4, (exponent - 1) * x**2 / 2, change) @ one.rates
        return float(total)

    def pace(self, d: float) -> float:
        """The rate at which a path at the distance d changes it by about its own size."""
        gains, drift, variance = self._relative(d)
        pairs = zip(gains, self.atoms, strict=True)
        return (
            abs(drift)
            + variance
            + sum(np.minimum(np.abs(g * one.sizes), 1) ** 2 @ one.rates for g, one in pairs)
        )

    @property
    def is_singular(self) -> bool:
        """Whether the drift has a pole at the barrier, or the rough noise dies; without any, the drift."""
        y = self.place + self.inward * self._nearest * np.array([[1, _FARTHER]])
        a, drift = (
            self.dynamics.coefficient_at(y, finite=False)[0],
            self.dynamics.drift_at(y, finite=False)[0],
        )
        rough = np.array([not driver.finite_variation for driver in self.dynamics.drivers])
        velocity = (
            drift + np.array([driver.path_drift for driver in self.dynamics.drivers])[~rough] @ a[~rough]
        )
        near, far = np.abs(a[rough]).sum(0) if a[rough].any() else np.abs(velocity)
        return bool(
            _CHANGE * near < far
            or abs(drift[0]) > _CHANGE * max(abs(drift[1]), self.length / self.dynamics.horizon)
        )

    @property
    def exponent(self) -> float:
        """γ, or 0 if paths do not reach the barrier other than by a jump."""
        near, far = (self._symbol(_LEAST_EXPONENT, self._nearest * ratio) for ratio in (1, _FARTHER))
        if not near < min(_CHANGE * far, -_LEAST_EXPONENT * self.pace(self._nearest)):
            return 0.0
        if self._symbol(1, self._nearest) <= 0:
            return 1.0
        from scipy.optimize import brentq  # it is slow to import, and seldom needed

        return float(brentq(self._symbol, _LEAST_EXPONENT, 1, args=(self._nearest,), xtol=1e-14))

    def layers(self, least_pace: float) -> Array:
        """Vertices that halve the distance, until paths cross a cell at that pace or rounding forbids it."""
        distances = [self.length / 2, self.length / 4]
        while (
            self.pace(distances[-1]) < least_pace
            and len(distances) < _MOST_LAYERS
            and distances[-1] > _ROUNDING * abs(self.place)
        ):
            distances.append(distances[-1] / 2)
        return self.place + self.inward * np.array(distances)
