"""Radau collocation (Radau IIA), for a period in which the equations M u' = A u + b change with time.

Over a step of length h, u is the polynomial of degree m through u_0 that meets the equations at the m
stages, which are the right Radau points. The method has the order 2m - 1, and damps stiff modes as
implicit Euler does. With the differentiation matrix D, the stages' increments X_j over u_0 solve

    M_j (DX)_j / h - A_j X_j = A_j u_0 + b_j,

but for the nodes that are known at that stage. GCR solves them together, with one real factorisation:
that of Rothe's step at the rate d/h and the middle stage. For a mode with hA = z it uses

    (D - z)⁻¹ ≈ (d²D⁻¹ - z) / (d - z)²,

which is exact for z = 0 and for stiff modes. Taking d = |det D|^(1/m) keeps it good between them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from levysde.support.arrays import Array
from rothe.backend.base import NotSolved
from rothe.backend.gcr import Gcr
from rothe.stepping.discretisation import Discretisation
from rothe.stepping.periods import Period
from rothe.stepping.stepper import Side, Stepper

_MOST_PRODUCTS = 120  # for a step: each gains about a digit unless A changes greatly
_ROUNDING = 1e-11  # of the increments: GCR gets no nearer to them
_LEAST_SHARE = 0.02  # of the tolerance, for a short step: few periods have more than fifty
_CAUTION = 0.8  # of the length that seems allowed, since a step that is refused is work lost
_MOST_GROWTH, _MOST_SHRINKING = 4.0, 100.0  # of a step over the last: a prediction holds no further
_MOST_TREND = 2.0  # about the growth from step to step after a kink


class _Radau(NamedTuple):
    """The method on [0, 1]. `series` maps the stages' increments to Chebyshev coefficients."""

    nodes: Array
    weights: Array
    series: Array
    derivative: Array
    shift: float


@cache
def radau(stages: int) -> _Radau:
    """The nodes are the roots of P_m - P_{m-1}, for Legendre's polynomials P."""
    x = np.append(np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)[:-1], 1)
    series = np.linalg.inv(chebyshev.chebvander(np.append(-1, x), stages))[:, 1:]
    derivative = 2 * chebyshev.chebvander(x, stages - 1) @ chebyshev.chebder(series)
    shift = abs(np.linalg.det(derivative)) ** (1 / stages)
    return _Radau((x + 1) / 2, np.linalg.inv(derivative)[-1], series, derivative, float(shift))


@dataclass(frozen=True, eq=False)
class Step:
    """u between two times that are left: `first` at the start, plus the `increments` at the stages.

    `error` is what GCR left, in the collocation's units.
    """

    start: float
    end: float
    first: Array
    increments: Array
    error: float

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def last(self) -> Array:
        return self.first + self.increments[-1]

    @property
    def highest(self) -> Array:
        """The highest Chebyshev coefficient in time at each node: about what the polynomial misses of u."""
        return radau(len(self.increments)).series[-1] @ self.increments

    def length_for(self, excess: float) -> float:
        """The length at which `highest` would be smaller by that factor, if u is smooth."""
        return self.length / max(excess, 1e-300) ** (1 / len(self.increments))

    def at(self, shares: Array) -> Array:
        """u at those shares of the step, with axes (share, node)."""
        stages = len(self.increments)
        return (
            self.first + chebyshev.chebvander(2 * shares - 1, stages) @ radau(stages).series @ self.increments
        )


@dataclass(frozen=True, eq=False)
class Collocation:
    """The method with that many `stages` in one period. `equations` gives those of a calendar time.

    The stages are solved for until their error is `tolerance` times the `units`, over the whole period.
    """

    equations: Callable[[float], Discretisation]
    side: Side
    period: Period
    stages: int
    units: Array
    tolerance: float

    def step(self, u: Array, start: float, end: float) -> Step | None:
        """From u, or None if the equations change too much in that time for GCR to converge."""
        rule, length = radau(self.stages), end - start
        stages = [self.equations(self.period.date(left)) for left in start + length * rule.nodes]
        tolerance = self.tolerance * max(length / self.period.length, _LEAST_SHARE)
        mixing = rule.shift * np.linalg.inv(rule.derivative) - np.eye(self.stages)

        def left_side(stage: Discretisation, x: Array, slope: Array) -> Array:
            load = stage.generator.apply_mass(slope) - stage.generator(x)
            return np.where(stage.known, x - stage.ties @ x, load)

        def right_side(stage: Discretisation) -> Array:
            side = self.side(stage)
            return np.where(
                stage.known, side.known_values + stage.ties @ u - u, stage.generator(u) + side.source
            )

        def preconditioned(residuals: Iterator[Array]) -> Array:
            once = np.array([stepper.correction(r, s.known) for r, s in zip(residuals, stages, strict=True)])
            return ((once + mixing @ [*map(stepper.resolvent, once)]) / self.units).ravel()

        def operator(scaled: Array) -> Array:
            x = scaled.reshape(self.stages, -1) * self.units
            return preconditioned(map(left_side, stages, x, rule.derivative @ x / length))

        stepper = Stepper(stages[self.stages // 2], rule.shift / length, exact=False)
        load = preconditioned(map(right_side, stages))
        error = max(tolerance, _ROUNDING * stepper.partition.largest(load))
        try:
            scaled = Gcr(operator, len(load), stepper.partition, _MOST_PRODUCTS).solve(load, error)
        except NotSolved:
            return None
        return Step(start, end, u, scaled.reshape(self.stages, -1) * self.units, error)

    def through(self, u: Array, ends: Sequence[float]) -> Iterator[Step]:
        """From u, the steps with those ends."""
        for start, end in pairwise([self.period.start, *ends]):
            if (step := self.step(u, start, end)) is None:
                raise NotSolved("their iteration does not converge")
            yield step
            u = step.last

    def adaptive(
        self, u: Array, length: float, shortest: float, allowed: Callable[[Step], float]
    ) -> Iterator[Step]:
        """From u, steps through the period. None is longer than it is `allowed` to be, but the `shortest`.

        `length` is tried first. `allowed` presumes that u is smooth, so after each refusal in a row its
        verdict is taken to a higher power. If it rises from step to step, it is expected to go on rising.
        """
        start, refusals, before = self.period.start, 0, math.inf
        while (left := self.period.end - start) > 0:
            length = max(length, shortest)
            end = start + left / math.ceil(left / length) if length < left else self.period.end
            step, least = self.step(u, start, end), min(length, left) <= shortest
            if step is None and least:
                raise NotSolved("their iteration does not converge")
            longest = allowed(step) if step else (end - start) / _MOST_GROWTH
            if step and (step.length <= longest or least):
                yield step
                trend = min(max(longest / before, 1), _MOST_TREND)
                length = min(_CAUTION * trend * longest, _MOST_GROWTH * step.length)
                u, start, refusals, before = step.last, end, 0, longest
            else:
                refusals, before = refusals + 1, math.inf
                factor = (_CAUTION * longest / (end - start)) ** refusals**2
                length = (end - start) * max(factor, 1 / _MOST_SHRINKING)
