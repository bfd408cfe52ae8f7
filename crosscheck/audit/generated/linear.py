"""Exact answers where the generator keeps a space of few functions, so that it is a matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

from crosscheck.audit.generated.model import Exact
from crosscheck.audit.generated.schedule import Schedule, reading_times
from levysde.support.arrays import Array

# The resolutions of a rough and a fine answer, whose difference is the error: how many times sample a period,
# and the tolerance of the differential equation. For Fourier series the first is also the number of modes.
_ROUGH, _FINE = (33, 1e-11), (45, 1e-13)


@dataclass(frozen=True)
class LinearSystem:
    """u = Re Σ c_k φ_k, for functions φ_k whose span holds f and g and is kept by A - c.

    Attributes:
        matrix: from times to the matrices of A - c, with axes (time, row, column).
        running: from times to the coefficients of g, with axes (time, row).
        payoff: the coefficients of f.
        at_points: the functions φ_k, with axes (point, k).
    """

    matrix: Callable[[Array], NDArray[Any]]
    running: Callable[[Array], NDArray[Any]]
    payoff: NDArray[Any]
    at_points: NDArray[Any]

    def iterates(self, horizon: float, steps: int) -> Array:
        """(c_i - c_{i-1}) n/T = M c_i + g, with axes (step, point)."""
        times, length = reading_times(horizon, steps), horizon / steps
        c, rows = self.payoff, []
        for matrix, running in zip(self.matrix(times), self.running(times), strict=True):
            c = np.linalg.solve(np.eye(len(c)) - length * matrix, c + length * running)
            rows.append(self.at_points @ c)
        return np.real(rows)

    def limit(self, schedule: Schedule, nodes: int, tolerance: float) -> Array:
        """-c' = M c + g from T back to 0. In each period M and g are interpolated at Chebyshev's nodes."""
        c, s = self.payoff.astype(complex), chebyshev.chebpts1(nodes)
        for start, end in reversed(schedule.periods):
            half = (end - start) / 2
            times = start + half * (1 - s)
            both = half * np.dstack([self.matrix(times), self.running(times)])
            series = np.linalg.solve(chebyshev.chebvander(s, nodes - 1), both.reshape(nodes, -1))
            found = solve_ivp(_slope, (-1, 1), c, "DOP853", args=(series,), rtol=tolerance, atol=tolerance)
            c = found.y[:, -1]
        return (self.at_points @ c).real


def _slope(s: float, c: NDArray[Any], series: NDArray[Any]) -> NDArray[Any]:
    polynomials = np.cos(np.arange(len(series)) * np.arccos(np.clip(s, -1, 1)))
    return (polynomials @ series).reshape(len(c), -1) @ np.append(c, 1)


def solved(system: Callable[[int], LinearSystem], schedule: Schedule, steps: int) -> Exact:
    """The answer of the system, which may depend on the resolution."""

    def rows(nodes: int, tolerance: float) -> Array:
        own = system(nodes)
        return np.vstack([own.iterates(schedule.horizon, steps), own.limit(schedule, nodes, tolerance)])

    rough, fine = rows(*_ROUGH), rows(*_FINE)
    return Exact(fine[:-1], fine[-1], float(np.abs(fine - rough).max()))
