"""Rothe's step: implicit Euler in time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import groupby
from operator import attrgetter
from typing import TypeAlias

import numpy as np
from scipy.sparse import diags_array

from levysde.support import ranks
from levysde.support.arrays import Array, Mask
from rothe.backend.base import NotSolved
from rothe.stepping.discretisation import Discretisation, RightHandSide
from rothe.stepping.timeline import Timeline

Side: TypeAlias = Callable[[Discretisation], RightHandSide]  # picks the same right-hand side at every time
PAYOFF: Side = attrgetter("payoff")
TRUNCATION_BOUND: Side = attrgetter("truncation_bound")


class Stepper(ExitStack):
    """The step (qM - A) u_i = qM u_{i-1} + source at the rate q, for the mass matrix M and the generator A.

    It factors the generator's preconditioner once, and owns the factors until its `with` block ends.
    Where that is not the matrix itself, GMRES solves each step, unless the step need not be `exact`.

    A payoff may span many orders of magnitude. So the unknowns are in units of the envelope, and each
    equation is then divided by the sum of its absolute entries (row equilibration).
    """

    def __init__(self, discretisation: Discretisation, rate: float, *, exact: bool = True) -> None:
        super().__init__()
        generator, envelope, known = discretisation.generator, discretisation.envelope, discretisation.known
        self.generator, self.envelope, self.rate = generator, envelope, rate
        backend, matrix, unit = generator.backend, generator.preconditioner(rate), diags_array(envelope)
        self._scales = 1 / backend.total(abs(matrix) @ envelope)
        self._rows = rows = ~known * self._scales
        ties = diags_array(1 / envelope) @ discretisation.ties @ unit
        matrix = diags_array(rows) @ matrix @ unit + (diags_array(known / ranks.size(backend.comm)) - ties)

        def operator(scaled: Array) -> Array:
            u = scaled * envelope
            return rows * (rate * generator.apply_mass(u) - generator(u)) + known * scaled

        iterative = exact and generator.matrix_free
        self._solve = self.enter_context(backend.solver(matrix, operator if iterative else None))

    def step(self, u: Array, side: RightHandSide, guess: Array) -> Array:
        """u_i from u = u_{i-1}. An iterative solver starts from the guess."""
        return self._advance(u, self._rows * side.source + side.known_values / self.envelope, guess)

    def resolvent(self, u: Array) -> Array:
        """(I - A/q)⁻¹ u: the step with no source, and with 0 for every known value."""
        return self._advance(u, 0.0, 0 * u)

    def correction(self, residual: Array, known: Mask) -> Array:
        """(qM - A)⁻¹ on the residual of nearby equations: a load, but a value at their `known` nodes."""
        return self._solved(residual * np.where(known, 1 / self.envelope, self._scales), 0 * residual)

    def _advance(self, u: Array, source: Array | float, guess: Array) -> Array:
        return self._solved(source + self._rows * self.rate * self.generator.apply_mass(u), guess)

    def _solved(self, load: Array, guess: Array) -> Array:
        u = self.envelope * self._solve(load, guess / self.envelope)
        if not np.isfinite(u).all():
            raise NotSolved("the iterates overflow")
        return u


def march(discretisation: Discretisation, side: RightHandSide, steps: int) -> Iterator[Array]:
    """u_1, ..., u_steps at the nodes, at the query's rate, under equations that do not change.

    Each guess is extrapolated from the last two iterates, but never from u_0, which may be rough.
    """
    u, change = side.start, 0 * side.start
    with Stepper(discretisation, discretisation.setting.query.rate) as stepper:
        for index in range(steps):
            following = stepper.step(u, side, u + change)
            u, change = following, (following - u) * (index > 0)
            yield u


def rothe_steps(
    timeline: Timeline, side: Side, last: int, after: tuple[int, Array] | None = None
) -> Iterator[Array]:
    """The iterates up to u_last: from u_1 on, or `after` a given step and its iterate.

    Each step has the equations of its own calendar time. Steps in a row with equal ones share their factors.
    """
    query, (done, u) = timeline.setting.query, after or (0, side(timeline.first).start)
    for _, equal in groupby(map(query.time_of, range(done + 1, last + 1)), query.frozen):
        times = list(equal)
        discretisation = timeline.at(times[0])
        for following in march(discretisation, side(discretisation)._replace(start=u), len(times)):
            yield following
        u = following
