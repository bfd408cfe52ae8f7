"""Barriers at which the noise dies or the drift is infinite: whether paths reach them, and how u vanishes.

Let d be the distance from the barrier. Paths reach it if some power d^γ with 0 < γ ≤ 1 is a barrier
function in Perron's sense: -A d^γ / d^γ grows without bound as d falls. Then u behaves like d^γ for the
largest such γ, the root of the indicial equation A d^γ = 0. For dY = b dt + σ√Y dW that is 1 - 2b/σ².

No polynomial follows d^γ, and with a small γ no mesh does either. So the cells halve towards the barrier,
and in the last of them the power law takes the place of the equation.
"""

import math
from functools import cached_property
from itertools import product

import numpy as np

from levysde.analysis.reach import Reach
from levysde.formula.kinks import line
from levysde.model.dynamics import Dynamics
from levysde.model.problem import Query
from levysde.support.arrays import Array
from rothe.fem.jump_quadrature import JumpQuadrature, full_rule

_LEAST_EXPONENT = 1e-9  # the chance of reaching the barrier is proportional to γ, so less is nothing
NEAREST = 1e-12  # of the distance to the points: where the limit d -> 0 is read
_ROUNDING = 1e-10  # of the barrier's place: a smaller distance has under six digits
_FARTHER = 1e3  # the ratio of the two distances that are compared
_CHANGE = 1.05  # over that ratio, a power of d from 0.007 up is told from a constant
_LONGEST_JUMP = 1e6  # in units of d; longer ones are a source for u near the barrier, not part of its shape
_SERIES = 1e-4  # below this relative jump the symbol cancels, and its series takes over
_RARE, _LINES = 1e-2, np.array([0.07, 0.48, 0.93])  # a box by its chance, and where lines cross it


class SingularBarrier:
    """A barrier at that place along an axis. The paths live on the side `inward`, up to `length` away.

    It is seen on the line along that axis through the state `anchor`, which one state does not need.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        place: float,
        inward: int,
        length: float,
        axis: int = 0,
        anchor: Array | None = None,
    ) -> None:
        self.dynamics, self.place, self.inward, self.length, self.axis = dynamics, place, inward, length, axis
        self._anchor = np.zeros(1) if anchor is None else anchor
        self._nearest = max(NEAREST * length, _ROUNDING * abs(place))

    @cached_property
    def _rules(self) -> list[JumpQuadrature]:
        return [full_rule(driver) for driver in self.dynamics.drivers]

    def _coefficients(self, d: Array) -> tuple[Array, Array]:
        """a along the axis at those distances, with axes (driver, distance), and the drift."""
        y, dynamics = line(self._anchor, self.axis, self.place + self.inward * d), self.dynamics
        return dynamics.coefficient_at(y, finite=False)[self.axis], dynamics.drift_at(y, finite=False)[
            self.axis
        ]

    def _relative(self, d: float) -> tuple[Array, float, float]:
        """a/d for each driver, and the drift and the variance of the distance in units of d."""
        a, push = self._coefficients(np.array([d]))
        d = abs(self.place + self.inward * d - self.place)  # as rounding has left it
        gains, drift = self.inward * a[:, 0] / d, self.inward * push.item() / d
        pairs = list(zip(gains, self._rules, strict=True))
        drift += sum(gain * float(rule.drift_within(1 / abs(gain))) for gain, rule in pairs if gain)
        return gains, drift, sum(gain**2 * rule.variance for gain, rule in pairs)

    def _symbol(self, exponent: float, d: float) -> float:
        """A d^γ / (γ d^γ) = b + (γ - 1)σ²/2 + ∫ (((1 + x)^γ - 1)/γ - x 1{|x| < 1}) ν(dx).

        The drift b, the variance σ² and the jumps x are those of the distance, in units of d.
        """
        gains, drift, variance = self._relative(d)
        total = drift + (exponent - 1) * variance / 2
        for gain, rule in zip(gains, self._rules, strict=True):
            x = np.minimum(gain * rule.sizes, _LONGEST_JUMP)
            inside = np.where(x > -1, x, 0)  # a jump over the barrier says nothing about creeping up to it
            change = np.expm1(exponent * np.log1p(inside)) / exponent - inside * (np.abs(x) < 1)
            total += np.where(np.abs(x) < _SERIES, (exponent - 1) * x**2 / 2, change) @ rule.rates
        return float(total)

    def pace(self, d: float) -> float:
        """The rate at which a path at the distance d changes it by about its own size.

        In units of d it is |b| + σ² + ∫ min(x², 1) ν(dx).
        """
        gains, drift, variance = self._relative(d)
        pairs = zip(gains, self._rules, strict=True)
        jumps = (np.minimum(np.abs(g * r.sizes), 1) ** 2 @ r.rates for g, r in pairs)
        return abs(drift) + variance + sum(jumps)

    @property
    def is_singular(self) -> bool:
        """Whether the drift has a pole at the barrier, or the rough noise dies; without any, the drift."""
        dynamics, (a, drift) = self.dynamics, self._coefficients(self._nearest * np.array([1, _FARTHER]))
        rough = np.array([not driver.finite_variation for driver in dynamics.drivers])
        velocity = drift + np.array([driver.path_drift for driver in dynamics.drivers])[~rough] @ a[~rough]
        near, far = np.abs(a[rough]).sum(0) if a[rough].any() else np.abs(velocity)
        pole = abs(drift[0]) > _CHANGE * max(abs(drift[1]), self.length / dynamics.horizon)
        return bool(_CHANGE * near < far or pole)

    @cached_property
    def exponent(self) -> float:
        """γ, or 0 if paths do not reach the barrier other than by a jump. Brent's method finds the root."""
        near, far = (self._symbol(_LEAST_EXPONENT, self._nearest * ratio) for ratio in (1, _FARTHER))
        if not near < min(_CHANGE * far, -_LEAST_EXPONENT * self.pace(self._nearest)):
            return 0.0
        if self._symbol(1, self._nearest) <= 0:
            return 1.0
        from scipy.optimize import brentq  # it is slow to import, and seldom needed

        return float(brentq(self._symbol, _LEAST_EXPONENT, 1, args=(self._nearest,), xtol=1e-14))

    def layers(self, least_pace: float, ratio: float, most: int) -> Array:
        """Vertices that close in by the ratio, until paths cross a cell at that pace, or up to rounding."""
        distances, least = self.length / ratio ** np.arange(1, most + 1), _ROUNDING * abs(self.place)
        enough = (d for d in distances[1:] if not (self.pace(d) < least_pace and d > least))
        return self.place + self.inward * distances[distances >= next(enough, 0)]


def singular_barriers(query: Query, reach: Reach) -> list[SingularBarrier]:
    """The barriers at which the noise dies or the drift is infinite, as seen on a few lines that cross them.

    Each is examined up to half way to the farthest point and a typical move more, or to the other barrier.
    """
    if not query.claim.has_barrier:
        return []
    crossings, found = [start + (end - start) * _LINES for start, end in reach.box(_RARE)], []
    for axis, (low, high) in enumerate(query.claim.region):
        anchors = np.array([*product(*crossings[:axis], crossings[axis][:1], *crossings[axis + 1 :])])
        for inward, place in ((1, low), (-1, high)):
            if math.isfinite(place):
                length = (
                    min(float(np.abs(query.starts[axis] - place).max() + reach.scale[axis]), high - low) / 2
                )
                found += [SingularBarrier(query.dynamics, place, inward, length, axis, y) for y in anchors]
    return [barrier for barrier in found if barrier.is_singular]
