"""Jump events: a term with its own rate, move and marks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from levysde.errors import CaseError, quote
from levysde.formula.expression import Function, describe_place
from levysde.model.marks import Law
from levysde.model.terms import Term
from levysde.support.arrays import Array

_ORDINARY = 0.63  # a quantile beside the median, at which a symmetric move would vanish
_PAIRINGS = 4  # of each value of one mark with values of the others, in a rough rule
_REMOTE = np.array([1e-30, 1e-60])  # the tails between which a growing function must lose to the chance
_MOST_COUNT = 1e12  # of events in a step of a sketch, which NumPy can still draw


@dataclass(frozen=True)
class Event(Term):
    """At the `rate`, the state jumps by `move`, a function of the state and of fresh, independent `marks`.

        A u(y) = rate(y) · E[u(y + move(y, marks)) - u(y)]

    Its `column` is the move at ordinary marks, which stands for it where only its shape matters.
    """

    rate: Function
    move: tuple[Function, ...]
    marks: tuple[tuple[str, Law], ...]

    @classmethod
    def of(cls, rate: Function, move: tuple[Function, ...], marks: Mapping[str, Law]) -> Self:
        """Marks that the move does not read are left out."""
        read = {name: law for name, law in marks.items() if any(name in entry.inputs for entry in move)}
        ordinary = {name: law.below(np.array([_ORDINARY])).item() for name, law in read.items()}
        return cls(tuple(entry.given(**ordinary) for entry in move), rate, move, tuple(read.items()))

    @property
    def functions(self) -> tuple[Function, ...]:
        return (*self.column, self.rate)

    def moves_along(self, axis: int) -> bool:
        return self.move[axis].constant != 0

    def frozen(self, time: float) -> Self:
        move = tuple(entry.given(t=time) for entry in self.move)
        return replace(super().frozen(time), rate=self.rate.given(t=time), move=move)

    def rate_at(self, y: Array, **time: ArrayLike) -> Array:
        """The rate at states that paths reach; a `CaseError` if it is negative there, or not finite."""
        rates = self.rate.finite(*y, **time)
        if (negative := rates < 0).any():
            raise CaseError(
                f"{self.rate.key} = {quote(self.rate.text)} is negative, {rates[negative][0]:.3g}, at "
                f"{describe_place(y, time, negative)}, which the process or its Euler steps can reach. "
                "A rate must be at least 0: write max(..., 0)."
            )
        return rates

    def probe_rate(self, y: Array, **time: ArrayLike) -> Array:
        """The rate at states that paths may never reach: 0 where it is negative or undefined."""
        return np.nan_to_num(self.rate(*y, **time)).clip(0, 1e100)

    def moves(self, y: Array, marks: Array, **time: ArrayLike) -> Array:
        """The moves, with axes (state, ...), from states and marks that broadcast past their first axes."""
        named = {name: values for (name, _), values in zip(self.marks, marks, strict=True)}
        return np.array([entry(*y, **named, **time) for entry in self.move])

    @cached_property
    def rough_rule(self) -> tuple[Array, Array]:
        """Marks, with axes (mark, atom), and their chances, for a-priori estimates."""
        return _rough_rule(tuple(law for _, law in self.marks))

    def rough_moves(self, y: Array, **time: ArrayLike) -> Array:
        """The moves of the `rough_rule`, with axes (state, ..., atom), and 0 where they are undefined."""
        time = {name: np.asarray(value)[..., None] for name, value in time.items()}
        return np.nan_to_num(self.moves(y[..., None], self.rough_rule[0], **time)).clip(-1e150, 1e150)

    def outgrows_tails(self, y: Array, slope: Array | None, direction: Array, degree: float) -> bool:
        """Whether one event from y gives exp(slope·y), or else (direction·y)₊^degree, an infinite mean."""
        medians, y = np.array([law.median for _, law in self.marks]), y[:, self.probe_rate(y) > 0, None]
        for k, (_, law) in enumerate(self.marks):
            for quantile in (law.below, law.above):
                with np.errstate(all="ignore"):
                    marks = np.where(
                        np.arange(len(medians))[:, None] == k, quantile(_REMOTE), medians[:, None]
                    )
                    moves = self.moves(y, marks).T
                    logs = (
                        moves @ slope if slope is not None else degree * np.log((moves @ direction).clip(1))
                    )
                    if (logs[1] - logs[0] > 0.999 * math.log(_REMOTE[0] / _REMOTE[1])).any():
                        return True
        return False

    def _mean_change(self, y: Array, logs: Array) -> Array:
        """The rate times the mean of exp(logs) - 1 over the rough rule."""
        return self.probe_rate(y) * (np.expm1(np.nan_to_num(logs).clip(None, 400)) @ self.rough_rule[1])

    def exponential_rate(self, y: Array, slope: Array) -> Array:
        return self._mean_change(y, (slope[..., None] * self.rough_moves(y)).sum(0))

    def power_rate(self, y: Array, p: float) -> Array:
        with np.errstate(all="ignore"):
            moves, start = self.rough_moves(y), y[..., None]
            relative = (moves * (2 * start + moves)).sum(0) / (start**2).sum(0)
            return self._mean_change(y, p / 2 * np.log1p(relative.clip(-1)))

    def typical_move(self, y: Array, horizon: float) -> Array:
        """The size of one event, times the root of their number if there are several.

        The size is a root mean square without the largest twentieth, lest a heavy tail decide it.
        """
        sizes, chances = np.abs(self.rough_moves(y)), self.rough_rule[1]
        order = np.argsort(-sizes, axis=-1)
        ordinary = (chances[order].cumsum(-1) > 0.05)[..., None, :].argmax(-1)
        cap = np.take_along_axis(np.take_along_axis(sizes, order, -1), ordinary, -1)
        count = self.probe_rate(y) * horizon
        return np.sqrt(np.minimum(sizes, cap) ** 2 @ chances * np.maximum(count, count > 0))

    def sketch_move(self, y: Array, horizon: float, steps: int, random: np.random.Generator) -> Array:
        """A Poisson number of events. Several are summed as their mean, plus one's scaled deviation."""
        count = random.poisson((self.probe_rate(y) * horizon / steps).clip(0, _MOST_COUNT))
        one = self.moves(y, np.array([law.below(random.random(y.shape[1:])) for _, law in self.marks]))
        mean = self.rough_moves(y) @ self.rough_rule[1] if count.max() > 1 else 0.0
        return np.where(count > 0, count * mean + np.sqrt(count) * (one - mean), 0)


@lru_cache(maxsize=64)
def _rough_rule(laws: tuple[Law, ...]) -> tuple[Array, Array]:
    """Each mark in turn is followed into its tails, while the others take ordinary values."""
    random = np.random.default_rng(0)
    values, chances, pairings = [], [], _PAIRINGS if len(laws) > 1 else 1
    for k, law in enumerate(laws):
        own, weights = (np.repeat(part, pairings) for part in law.rough_rule)
        strata = np.tile(np.arange(pairings) + 0.5, (len(laws), len(own) // pairings, 1)) / pairings
        shares = random.permuted(strata, axis=2).reshape(len(laws), -1)
        values.append([own if j == k else other.below(shares[j]) for j, other in enumerate(laws)])
        chances.append(weights / pairings / len(laws))
    return (np.hstack(values), np.hstack(chances)) if laws else (np.empty((0, 1)), np.ones(1))
