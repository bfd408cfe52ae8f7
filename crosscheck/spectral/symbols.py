"""What the generator, and one step of each law, do to exp(s·y)."""

from typing import Literal, TypeAlias

import numpy as np

from levysde import Driver
from levysde.model.problem import Query
from levysde.support.arrays import Array, Complex

Law: TypeAlias = Literal["rothe", "chain", "separate", "fixed"]

_KNOTS = 3000  # of a quintic spline in log θ, which is checked against κ midway between them
_SPAN = 1e-12  # the table covers the frequencies from this share of the highest
_TABLE_ERROR = 1e-13  # relative to |Ψ| + 1/T


class Cumulant:
    """A driver's κ. Large arrays of imaginary arguments are read from a spline, if that proves exact."""

    def __init__(self, driver: Driver, horizon: float) -> None:
        self.driver, self.horizon = driver, horizon
        self.highest = 0.0
        self.spline = None
        self.direct = not driver.sides

    def __call__(self, s: Complex) -> Complex:
        if self.direct or s.size < 4 * _KNOTS or s.real.any():
            return self.driver.cumulant(s)
        theta = np.abs(s.imag)
        if theta.max() > self.highest:
            self._tabulate(8 * theta.max())
        if self.spline is None:
            return self.driver.cumulant(s)
        small = theta < _SPAN * self.highest
        values = self.spline(np.log(np.where(small, self.highest, theta)))
        values = np.where(s.imag < 0, values.conj(), values)
        values[small] = self.driver.cumulant(s[small])
        return values

    def _tabulate(self, highest: float) -> None:
        from scipy.interpolate import PPoly, splrep

        x = np.linspace(np.log(_SPAN * highest), np.log(highest), 2 * _KNOTS + 1)
        exact = self.driver.cumulant(1j * np.exp(x))
        real, imaginary = (PPoly.from_spline(splrep(x[::2], v[::2], k=5)) for v in (exact.real, exact.imag))
        spline = PPoly(real.c + 1j * imaginary.c, real.x)
        self.direct = (np.abs(spline(x) - exact) > _TABLE_ERROR * (np.abs(exact) + 1 / self.horizon)).any()
        self.highest, self.spline = highest, None if self.direct else spline


class Symbol:
    """A_Y e^(s·y) = (Σ κ_j(a_j(y)·s) + drift(y)·s) e^(s·y), and the like for a step of the chain."""

    def __init__(self, query: Query, law: Law) -> None:
        self.rate, self.law = query.rate, law
        self.cumulants = [Cumulant(driver, query.horizon) for driver in query.dynamics.drivers]

    def terms(self, coefficient: Array, drift: Array, s: Complex) -> list[Complex]:
        """The generator's symbol for each driver and the drift, with axes (place, mode)."""
        noise = [cumulant(coefficient[:, j].T @ s) for j, cumulant in enumerate(self.cumulants)]
        return [*noise, drift.T @ s] if drift.any() else noise

    def __call__(self, coefficient: Array, drift: Array, s: Complex) -> Complex:
        """The symbol of one step for the two chains, and of the generator for the other laws.

        An exponential time of rate q turns a symbol A into q/(q - A). One clock does that to the sum of the
        terms, and separate clocks to each term, whose factors are then multiplied.
        """
        terms = self.terms(coefficient, drift, s)
        if self.law == "separate":
            return np.prod([self.rate / (self.rate - term) for term in terms], axis=0)
        generator = sum(terms[1:], terms[0])
        return self.rate / (self.rate - generator) if self.law == "chain" else generator
