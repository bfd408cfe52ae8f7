"""Static condensation and GCR, each against a dense solve of the matrix that the products spell out."""

import numpy as np
import pytest

from levysde import SDE, Brownian, Case, Jump, Merton
from rothe.backend import Resources, choose
from rothe.backend.base import NotSolved
from rothe.backend.condensation import Factors, System
from rothe.backend.gcr import Gcr
from rothe.backend.partition import Partition
from rothe.fem import Mesh, Setting, Space
from rothe.generator.operator import Generator

NOISE = Brownian(sigma=0.7)
PROBLEMS = {  # with whether the faces have penalties, and whether the insides of cells are coupled
    "transport with jumps": (
        SDE(Merton(intensity=1, jump_mean=0, jump_std=0.3), 1, 1, drift=30),
        True,
        False,
    ),
    "diffusion": (SDE([NOISE, NOISE], [[1, 0], ["0.3*y1", 1]], 1), False, False),
    "Langevin": (SDE(NOISE, [[0], [1]], 1, drift=["y2", "-y1"]), True, False),
    "hops": (SDE(NOISE, [[0], [1]], 1, drift=[1, 0], jumps=[Jump(20, [0.3, "-y1/2"])]), True, True),
    "two idle states": (SDE(NOISE, [[0], [1], [0]], 1, drift=["y2", 0, "max(y1, 0)"]), True, False),
}


@pytest.mark.parametrize("backend", [None, "scipy"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_factors_invert_the_system(name, backend):
    sde, penalised, coupled = PROBLEMS[name]
    case, states = Case(sde, "1", steps=4, points=[[0] * sde.states]), sde.states
    mesh = Mesh((np.array([-1, -0.2, 0.1, 1.3])[states // 3 :],) * states, (np.empty(0),) * states)
    resources = Resources(choose(backend, states, None, []))
    generator = Generator(Setting(case.query, 1e-4), mesh, 4, 2, resources)
    matrix, size = generator.preconditioner(5.0), generator.space.size
    assert (matrix.penalties is not None, matrix.couplings is not None) == (penalised, coupled)

    random = np.random.default_rng(1)
    rows, units, diagonal, load = random.uniform(0.5, 2, (4, size))
    rows *= -1.0 * (random.random(size) < 0.9)
    whole = rows[:, None] * np.transpose([matrix @ unit for unit in np.diag(units)]) + np.diag(diagonal)
    found = Factors(generator.backend, System(matrix, rows, units, diagonal))(load)
    np.testing.assert_allclose(found, np.linalg.solve(whole, load), atol=1e-10, rtol=1e-9)


def counted_gcr(matrix, most=1000):
    products = []

    def operator(u):
        products.append(u)
        return matrix @ u

    return Gcr(operator, len(matrix), Partition(Space([np.arange(2.0)], 1)), most), products


@pytest.mark.parametrize("least", [0.5, 0.01])
def test_gcr_keeps_its_promise_through_restarts_and_gains_from_earlier_loads(least):
    random, size = np.random.default_rng(2), 400
    matrix = np.diag(np.geomspace(least, 1, size)) + least * random.normal(size=(size, size)) / 100
    (gcr, products), u, counts = counted_gcr(matrix), np.ones(size), []
    for _ in range(12):
        load = (1 - 0.02 * np.linspace(0, 1, size)) * (matrix @ u)
        u = gcr.solve(load, 1e-8)
        counts.append(len(products))
        assert np.abs(u - np.linalg.solve(matrix, load)).max() < 1e-8
    assert counts[-1] - counts[5] < 6 * counts[0] / 2


def test_gcr_gets_past_a_residual_that_does_not_fall_at_first():
    shift = np.roll(np.eye(8), 1, axis=0)
    np.testing.assert_allclose(counted_gcr(shift)[0].solve(np.eye(8)[0], 1e-12), np.eye(8)[-1], atol=1e-12)


def test_gcr_gives_up_on_a_singular_system():
    with pytest.raises(NotSolved, match="does not converge"):
        counted_gcr(np.diag([1.0, 0]), most=20)[0].solve(np.ones(2), 1e-6)
