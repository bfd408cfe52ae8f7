"""The order of the elements, and what each part of the error estimate sees."""

import numpy as np
import pytest
import reference

import rothe
from rothe.adaptivity.estimation import EstimatedSolve
from rothe.backend import Resources, choose
from rothe.fem import Mesh, Setting
from rothe.stepping import Discretisation, march


def resources(states):
    return Resources(choose(None, states, None, []))


def estimated_rows(setting, mesh, order):
    return EstimatedSolve(setting, mesh, order, resources(setting.query.states)).measure()[0]


def even_mesh(half_width, cells, states=1):
    return Mesh((np.linspace(-half_width, half_width, cells + 1),) * states, (np.empty(0),) * states)


def last_iterate(case, mesh, degree, y, order=3):
    discretisation = Discretisation(Setting(case.query, 1e-10), mesh, degree, order, resources(len(y)))
    *_, u = march(discretisation, discretisation.payoff, case.steps)
    return discretisation.space.evaluation_matrix(y) @ u


@pytest.fixture(scope="module")
def beta_sine():
    """u_16 for the whole generator, good to 1e-10 as Fourier collocation confirms at three points."""
    solution = rothe.solve(reference.case("beta_sine"), accuracy=1e-9)
    np.testing.assert_allclose(solution.values, reference.values("beta_sine"), atol=1e-10, rtol=0)
    return solution.iterate(16)


@pytest.mark.parametrize(("degree", "fewest", "finest"), [(1, 200, 3e-4), (2, 110, 1e-5), (4, 90, 1e-8)])
def test_the_order_is_the_degree_plus_one(beta_sine, degree, fewest, finest):
    y, cells = np.linspace(-2, 2, 997), fewest * np.array([2, 3, 4]) // 2
    meshes = (even_mesh(12, n) for n in cells)
    gaps = [
        last_iterate(reference.case("beta_sine"), mesh, degree, y[None]) - beta_sine(y) for mesh in meshes
    ]
    errors = np.sqrt(np.mean(np.square(gaps), axis=1))
    order = -np.polyfit(np.log(cells), np.log(errors), 1)[0]
    assert degree + 0.75 < order < degree + 1.25
    assert errors[-1] < finest


@pytest.mark.parametrize(("degree", "finest"), [(4, 1e-5), (6, 1e-8)])
def test_the_order_for_two_states(degree, finest):
    case, cells = reference.case("plane_two_clocks"), np.array([12, 18, 27])
    y = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 4000))
    exact = np.cos(y).prod(0) * (4 / 5) ** 4  # cos·cos is an eigenfunction, of eigenvalue -1
    gaps = [last_iterate(case, even_mesh(4.5 * np.pi, n, 2), degree, y) - exact for n in cells]
    errors = np.sqrt(np.mean(np.square(gaps), axis=1))
    assert degree + 0.6 < -np.polyfit(np.log(cells), np.log(errors), 1)[0] < degree + 1.4
    assert errors[-1] < finest


def test_a_short_domain_shows_in_its_own_budget_alone():
    rows = estimated_rows(Setting(reference.case("nig_wave").query, 1e-6), even_mesh(1.6, 40), 2)
    error = np.abs(rows.values - reference.values("nig_wave"))
    assert error.max() > 1e-3
    assert (error <= rows.budget["domain"]).all()
    assert error.max() > 10 * (rows.budget["mesh"] + rows.budget["quadrature"]).max()


def test_a_coarse_mesh_shows_in_its_own_budget():
    rows = estimated_rows(Setting(reference.case("vg_sine").query, 1e-6), even_mesh(10, 6), 2)
    error = np.abs(rows.values - reference.values("vg_sine"))
    assert error.max() > 1e-5
    assert (error <= rows.budget["mesh"]).all()


def test_a_coarse_rule_for_the_jumps_shows_in_its_own_budget():
    case = reference.case("plane_beta_kou")
    setting = Setting(case.query, 1e-2)
    mesh = Mesh.first(setting, np.array([[-9.0, 9], [-7, 7]]))
    rows = estimated_rows(setting, mesh, 0)
    error = np.abs(rows.values - reference.values("plane_beta_kou"))
    assert error.max() > 1e-5
    assert error.max() < rows.budget["quadrature"].max()
