"""The reference element: Lagrange polynomials on [0, 1] at the Gauss-Lobatto points."""

from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np

from levysde.support.arrays import Array
from levysde.support.quadrature import unit_rule

_LOBATTO = 9  # of Lobatto's rule, exact for a basis function times a polynomial of degree 11


@dataclass(frozen=True)
class Element:
    """Basix's element of that degree, with its nodes numbered from left to right."""

    degree: int

    @cached_property
    def _basix(self) -> basix.finite_element.FiniteElement:
        return basix.create_element(
            basix.ElementFamily.P, basix.CellType.interval, self.degree, basix.LagrangeVariant.gll_warped
        )

    @cached_property
    def nodes(self) -> Array:
        return np.sort(self._basix.points[:, 0])

    @property
    def rule(self) -> tuple[Array, Array]:
        """The Gauss rule for the integral of every term times a test function."""
        return unit_rule(self.degree + 2)

    def tabulate(self, t: Array, derivatives: int = 0) -> Array:
        """The basis and its derivatives at t, with axes (derivative, ..., node)."""
        table = self._basix.tabulate(derivatives, np.array(t, dtype=float).reshape(-1, 1))
        order = np.argsort(self._basix.points[:, 0])
        return table[:, :, order, 0].reshape(derivatives + 1, *np.shape(t), self.degree + 1)

    @cached_property
    def at_rule(self) -> Array:
        """Every derivative at the rule's points."""
        return self.tabulate(self.rule[0], max(self.degree, 2))

    @cached_property
    def monomials(self) -> Array:
        """The basis in powers of 2t - 1, with axes (power, node)."""
        return np.linalg.inv(np.vander(2 * self.nodes - 1, increasing=True)).astype(float)

    @cached_property
    def mass(self) -> Array:
        """∫ u v over [0, 1] for all basis functions u and v."""
        return self.at_rule[0].T * self.rule[1] @ self.at_rule[0]


element = cache(Element)


@cache
def lobatto_rule() -> tuple[Array, Array, Array]:
    """Lobatto's points and weights, and the map from values to the two highest Legendre coefficients.

    The points include the ends, so no kink hides beside one, but stop short of a jump that is on one.
    """
    t = element(_LOBATTO).nodes
    legendre = np.linalg.inv(np.polynomial.legendre.legvander(2 * t - 1, _LOBATTO)).astype(float)
    return t.clip(1e-12, 1 - 1e-12), legendre[0], legendre[-2:]
