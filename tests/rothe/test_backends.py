"""DOLFINx and SciPy, compiled and interpreted jumps, and any number of threads, give the same numbers."""

import platform
import sys

import numpy as np
import pytest
import reference
from scipy.sparse import csr_array

import rothe
from levysde import SDE, Case, CaseError, Merton, SetupError
from rothe import backend
from rothe.backend.base import NotSolved
from rothe.fem import Mesh, Setting, Space
from rothe.generator import compiled
from rothe.generator.coarse_rule import coarse_rule
from rothe.generator.matrix_free_jumps import MatrixFreeJumps
from rothe.stepping import Discretisation, march

FAULT = rothe.backends()["dolfinx"]
needs_dolfinx = pytest.mark.skipif(FAULT is not None, reason=f"DOLFINx cannot be used: {FAULT}")


def uneven_plane(name):
    edges = (np.array([-5, -2, -0.5, 0.2, 1.7, 6]), np.array([-4, -1, 0.1, 1.2, 5]))
    resources = backend.Resources(backend.choose(name, 2, None, []))
    return Discretisation(
        Setting(reference.case("plane_beta_kou").query, 1e-3), Mesh(edges, ([], [])), 4, 2, resources
    )


def test_dolfinx_is_there_wherever_its_wheel_is():
    has_wheel = sys.version_info >= (3, 12) and (sys.platform, platform.machine()) == ("linux", "x86_64")
    assert FAULT is None or not has_wheel
    assert rothe.solve(reference.case("nig_wave")).backend == ("scipy" if FAULT else "dolfinx")


@needs_dolfinx
@pytest.mark.parametrize("name", ["beta_sine", "kou_one_sided", "price_cev_call", "plane_two_clocks"])
def test_the_back_ends_agree(name):
    first, second = (rothe.solve(reference.case(name), backend=one) for one in ("dolfinx", "scipy"))
    assert (first.backend, second.backend) == ("dolfinx", "scipy")
    np.testing.assert_allclose(first.values, second.values, rtol=1e-10, atol=1e-11)


@needs_dolfinx
def test_the_back_ends_agree_on_two_states_with_jumps():
    first, second = uneven_plane("dolfinx"), uneven_plane("scipy")
    blocks = first.generator.matrix.blocks, second.generator.matrix.blocks
    assert np.abs(blocks[0] - blocks[1]).max() < 1e-12 * np.abs(blocks[1]).max()
    iterates = (list(march(one, one.payoff, 3)) for one in (first, second))
    np.testing.assert_allclose(*iterates, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "column", [["1 + 0.3*sin(y2)", "-0.4"], ["0", "cos(y1)"], ["1", "0", "0.5*y2"], ["y3", "-1", "0.5"]]
)
def test_the_jumps_land_alike_in_c_and_numpy_and_on_threads(monkeypatch, column):
    monkeypatch.setattr(compiled, "_LANDINGS_PER_THREAD", 1)
    sde = SDE(Merton(intensity=1, jump_mean=0.2, jump_std=0.8), [[entry] for entry in column], 1)
    setting = Setting(Case(sde, "cos(y1)", steps=4, points=[[0] * len(column)]).query, 1e-2)
    space = Space([np.array([-2, -0.5, 0.2, 3]) + k / 10 for k in range(len(column))], 3)
    (noise,) = setting.query.dynamics.noises
    shared = (
        setting,
        space,
        np.arange(space.cells),
        noise,
        coarse_rule(setting, noise, 1, Mesh(space.edges, ())),
    )
    one, three = (MatrixFreeJumps(*shared, threads) for threads in (1, 3))
    assert one.gather.library is not None
    assert three.gather.threads == 3
    u = np.random.default_rng(0).normal(size=space.size)
    np.testing.assert_array_equal(one(u), three(u))
    three.gather.library = None
    np.testing.assert_allclose(one(u), three(u), atol=1e-12, rtol=0)


def test_without_dolfinx_scipy_serves_unless_dolfinx_is_asked_for(monkeypatch):
    monkeypatch.setattr(backend, "_dolfinx_fault", lambda: "it is not installed")
    case = reference.case("nig_wave")
    assert rothe.solve(case).backend == "scipy"
    with pytest.raises(SetupError, match=r"not installed\. Choose the back end 'scipy'"):
        rothe.solve(case, backend="dolfinx")
    with pytest.raises(CaseError, match="Did you mean 'dolfinx'"):
        rothe.solve(case, backend="dolphinx")


@pytest.mark.parametrize("name", ["scipy", pytest.param("dolfinx", marks=needs_dolfinx)])
def test_a_singular_matrix_is_no_crash(name):
    with pytest.raises(NotSolved, match="singular"):
        uneven_plane(name).generator.backend.inverse(csr_array(np.ones((3, 3))), np.array([0, 3]))
