"""Rothe's step: implicit Euler in time."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
from scipy.sparse import diags_array

from levysde.support import ranks
from levysde.support.arrays import Array
from rothe.backend.base import NotSolved
from rothe.stepping.discretisation import Discretisation, RightHandSide


class Stepper(ExitStack):
    """The step (qM - A) u_i = qM u_{i-1} + source at the rate q, for the mass matrix M and the generator A.

    It factors the generator's preconditioner once, and owns the factors until its `with` block ends.
    Where that is not the matrix itself, GMRES solves each step.

    A payoff may span many orders of magnitude. So the unknowns are in units of the envelope, and each
    equation is then divided by the sum of its absolute entries (row equilibration).
    """

    def __init__(self, discretisation: Discretisation, rate: float) -> None:
        super().__init__()
        generator, envelope, known = discretisation.generator, discretisation.envelope, discretisation.known
        self.space, self.envelope, self.rate = generator.space, envelope, rate
        backend, matrix, unit = generator.backend, generator.preconditioner(rate), diags_array(envelope)
        self._rows = rows = ~known / backend.total(abs(matrix) @ envelope)
        ties = diags_array(1 / envelope) @ discretisation.ties @ unit
        matrix = diags_array(rows) @ matrix @ unit + (diags_array(known / ranks.size(backend.comm)) - ties)

        def operator(scaled: Array) -> Array:
            u = scaled * envelope
            return rows * (rate * generator.space.apply_mass(u) - generator(u)) + known * scaled

        self._solve = self.enter_context(backend.solver(matrix, operator if generator.matrix_free else None))

    def step(self, u: Array, side: RightHandSide, guess: Array) -> Array:
        """u_i from u = u_{i-1}. An iterative solver starts from the guess."""
        return self._advance(u, self._rows * side.source + side.known_values / self.envelope, guess)

    def resolvent(self, u: Array) -> Array:
        """(I - A/q)⁻¹ u: the step with no source, and with 0 for every known value."""
        return self._advance(u, 0.0, 0 * u)

    def _advance(self, u: Array, source: Array | float, guess: Array) -> Array:
        load = source + self._rows * self.rate * self.space.apply_mass(u)
        following = self.envelope * self._solve(load, guess / self.envelope)
        if not np.isfinite(following).all():
            raise NotSolved("the iterates overflow")
        return following


def march(discretisation: Discretisation, side: RightHandSide, steps: int) -> Iterator[Array]:
    """u_1, ..., u_steps at the nodes, at the query's rate.

    Each guess is extrapolated from the last two iterates, but never from u_0, which may be rough.
    """
    u, change = side.start, 0 * side.start
    with Stepper(discretisation, discretisation.setting.query.rate) as stepper:
        for index in range(steps):
            following = stepper.step(u, side, u + change)
            u, change = following, (following - u) * (index > 0)
            yield u
