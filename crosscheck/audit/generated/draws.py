"""Random parameters, short enough to be read in a formula."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_DIGITS = 3
_MOST_POINTS = 3  # Monte Carlo's cost grows with their number, and more would show nothing new


def rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


class Draws:
    """The random numbers of one problem, which depend on its number alone."""

    def __init__(self, number: int) -> None:
        self._generator = np.random.default_rng(number)

    def uniform(self, low: float, high: float) -> float:
        return rounded(self._generator.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(math.exp(self._generator.uniform(math.log(low), math.log(high))))

    def chance(self, probability: float) -> bool:
        return bool(self._generator.random() < probability)

    def choice(self, *options: T) -> T:
        return options[int(self._generator.integers(len(options)))]

    def several(self, draw: Callable[[], float]) -> list[float]:
        """One to three different values, in rising order."""
        return sorted({draw() for _ in range(self.choice(*range(1, _MOST_POINTS + 1)))})
