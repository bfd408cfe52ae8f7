"""Sum factorisation over landing places, against the evaluation of u at each place on its own."""

import numpy as np
import pytest

from levysde import SDE, Case, Merton
from rothe.fem import Mesh, Setting, Space
from rothe.generator import compiled
from rothe.generator.coarse_rule import coarse_rule
from rothe.generator.matrix_free_jumps import SeparableJumps


@pytest.mark.parametrize("cells", [slice(None), slice(7, 13), slice(0)])
@pytest.mark.parametrize("column", [["1 + 0.3*sin(y1)", "-0.4"], ["0", "y2", "0.5"], ["1", "0", "-1"]])
def test_separable_jumps_land_alike_in_c_and_numpy_and_on_threads(monkeypatch, column, cells):
    monkeypatch.setattr(compiled, "_LANDINGS_PER_THREAD", 1)
    sde = SDE(Merton(intensity=1, jump_mean=0.2, jump_std=0.8), [[entry] for entry in column], 1)
    setting = Setting(Case(sde, "cos(y1)", steps=4, points=[[0] * len(column)]).query, 1e-2)
    space = Space([np.array([-2, -1.2, -0.5, 0.2, 1, 3])[k:] + k / 10 for k in range(len(column))], 3)
    (noise,), cells = setting.query.dynamics.noises, np.arange(space.cells)[cells]
    rule, u = (
        coarse_rule(setting, noise, 1, Mesh(space.edges, ())),
        np.random.default_rng(0).normal(size=space.size),
    )
    x = space.points(cells).reshape(space.states, -1)
    landed = [space.evaluation_matrix(x + noise.at(x) * size) @ u for size in rule.sizes]

    one, three = (SeparableJumps(setting, space, cells, noise, rule, threads) for threads in (1, 3))
    assert one.library is not None
    np.testing.assert_allclose(one(u).ravel(), rule.rates @ landed, atol=1e-12, rtol=0)
    np.testing.assert_array_equal(one(u), three(u))
    three.library = None
    np.testing.assert_allclose(three(u), one(u), atol=1e-12, rtol=0)
