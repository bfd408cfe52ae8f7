"""How a problem's functions change with calendar time: where they break, and how fast they vary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from levysde import limits
from levysde.errors import CaseError
from levysde.formula.expression import Expression, Function
from levysde.formula.kinks import rough_places, sign_changes
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule

_SAMPLES = 1 << 14  # over the horizon: a smooth feature that is narrower than their spacing is not seen
_NODES = chebyshev.chebpts1(8)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_FIT = 1e-3  # of a function's range: what a polynomial may miss of it in a period
_SAME = 1e-12  # of the horizon: dates that are closer are one, found twice
_MOST_EXTREMES = 6  # each costs an analysis of the problem


@dataclass(frozen=True, eq=False)
class Calendar:
    """Times from 0 to the horizon.

    Attributes:
        breaks: 0, the horizon, and the times at which a function has a step or a kink in every state.
        dates: the breaks, and enough further times that between two of them each function is within a
            thousandth of its range of a polynomial of degree 7. A method that looks at each such period
            cannot step over a feature.
        extremes: a few times that show the functions at their largest and smallest. The first is T/2.
    """

    breaks: Array
    dates: Array
    extremes: Array

    @property
    def rule(self) -> tuple[Array, Array]:
        """Times and weights for a rough mean over the horizon."""
        times, weights = interval_rule(self.dates[:-1], self.dates[1:], max(16 // len(self.dates), 1))
        return times.ravel(), weights.ravel() / self.dates[-1]

    @classmethod
    def of(cls, functions: Sequence[Function], y: Array, horizon: float) -> "Calendar":
        """For functions of the time, as they look at the states y."""

        def values(t: Array) -> Array:
            found = np.concatenate([function(*y[..., None], t=t) for function in functions])
            return np.nan_to_num(found, posinf=0, neginf=0)

        if not functions:
            return cls(np.array([0, horizon]), np.array([0, horizon]), np.array([horizon / 2]))
        grid = np.linspace(0, horizon, _SAMPLES + 1)
        found = np.unique(np.concatenate([[0], *(_breaks(function, y, grid) for function in functions)]))
        apart = (np.diff(found) > _SAME * horizon) & (found[1:] < horizon * (1 - _SAME))
        breaks = np.concatenate([[0], found[1:][apart], [horizon]])
        times = np.union1d(grid[1:] + grid[:-1], breaks[1:] + breaks[:-1]) / 2
        sampled = values(times)
        allowed = _FIT * np.ptp(sampled, axis=1) + 1e-13 * np.abs(sampled).max(1)
        dates, periods = [0.0], [*zip(breaks[-2::-1], breaks[:0:-1], strict=True)]
        while periods:
            low, high = periods.pop()
            inside, middle, half = (low < times) & (times < high), (low + high) / 2, (high - low) / 2
            series = _FROM_VALUES @ values(middle + half * _NODES).T
            misfit = np.abs(chebyshev.chebval((times[inside] - middle) / half, series) - sampled[:, inside])
            if (misfit > allowed[:, None]).any() and inside.sum() > len(_NODES):
                periods += [(middle, high), (low, middle)]
            else:
                dates.append(high)
            if len(dates) + len(periods) > limits.DATES:
                raise CaseError(
                    f"{functions[0].key} and the other functions of t change too often: following them "
                    f"takes over {limits.DATES:,} periods. Shorten the horizon, or average them."
                )
        varying = sampled[np.ptp(sampled, axis=1) > 0]
        picks, votes = np.unique([varying.argmax(1), varying.argmin(1)], return_counts=True)
        chosen = times[picks[np.argsort(-votes, kind="stable")[:_MOST_EXTREMES]].astype(int)]
        return cls(breaks, np.array(dates), np.append(horizon / 2, chosen))


def _breaks(function: Function, y: Array, grid: Array) -> Array:
    """Where one function is not smooth in time, at the first and the last of the states alike."""

    def seen_from(state: Array) -> Array:
        if not isinstance(function, Expression):
            return rough_places(lambda t: function(*state, t=t), grid[:: len(grid) // 256], 0.0)
        found = np.empty(0)
        for _ in range(2):  # the first pass finds the middle of a window that is narrower than the grid
            x, parts = np.union1d(grid, found), [part for part in function.switches() if part.inputs]
            roots = (sign_changes(lambda t, f=f: f(*state, t=t), x, 0.0, limits.DATES) for f in parts)  # type: ignore[misc]
            found = np.concatenate([[], *roots])
        return found

    first, last = seen_from(y[:, 0]), seen_from(y[:, -1])
    return first[np.isclose(first[:, None], last, rtol=0, atol=1e-8 * grid[-1]).any(1) & (first >= 0)]
