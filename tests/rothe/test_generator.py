"""The generator as an operator: what it gives on a polynomial, and when its preconditioner is exact."""

import numpy as np
import pytest

from levysde import SDE, Brownian, Case, Merton
from rothe.backend import Resources, choose
from rothe.fem import Mesh, Setting
from rothe.generator.operator import Generator

JUMPS = Merton(intensity=2, jump_mean=0, jump_std=0.3)  # of variance 2·0.3² in unit time
NOISE = Brownian(sigma=0.5)


def generator_of(drivers, states):
    """For dY = -Y dt + Σ dX_j in every state, with the square of the first state as the payoff."""
    names = ["y"] if states == 1 else ["y1", "y2", "y3"][:states]
    sde = SDE(drivers, [[1] * len(drivers)] * states, 1, drift=[f"-{name}" for name in names])
    setting = Setting(Case(sde, f"{names[0]}**2", steps=4, points=[[0] * states]).query, 1e-8)
    mesh = Mesh((np.linspace(-1, 1, 4),) * states, (np.empty(0),) * states)
    return Generator(setting, mesh, 4, 2, Resources(choose("scipy", states, None, [])))


@pytest.mark.parametrize("states", [1, 2, 3])
def test_every_term_adds_its_part_even_if_two_are_alike(states):
    """A y² = -2y² + the drivers' variances, up to the edge, as the sources continue y² beyond it."""
    generator = generator_of([JUMPS, NOISE, JUMPS], states)
    square = generator.space.nodes[0] ** 2
    found = generator.space.project(generator(square) + generator.sources[0])
    np.testing.assert_allclose(found, -2 * square + 2 * 0.18 + 0.25, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("driver", "states", "dense", "exact"),
    [(NOISE, 1, False, True), (JUMPS, 1, True, True), (NOISE, 2, False, True), (JUMPS, 2, False, False)],
)
def test_the_preconditioner_is_exact_unless_jumps_are_matrix_free(driver, states, dense, exact):
    generator = generator_of([driver], states)
    u = np.random.default_rng(0).normal(size=generator.space.size)
    matrix = generator.preconditioner(4.0)
    assert (matrix.dense is not None) == dense
    assert np.allclose(matrix @ u, generator(u) - 4 * generator.apply_mass(u), atol=1e-10) == exact
    assert bool(generator.matrix_free) != exact
