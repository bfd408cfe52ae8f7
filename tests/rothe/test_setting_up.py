"""What a solve sets up before any linear algebra: jump matrices, loads and breaks, in up to three states."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytest
from scipy.stats import poisson

import rothe
from levysde import CGMY, SDE, Brownian, Case, CaseError, Driver, Jump, Kou, Merton
from rothe.backend.partition import Partition
from rothe.fem import Mesh, Setting, Space
from rothe.fem.boundary import known_values
from rothe.fem.breaks import find_breaks
from rothe.fem.load import cell_loads
from rothe.fem.refusals import require_treatable
from rothe.generator.dense_jumps import dense_jumps

KOU = Kou(intensity=1.5, p_up=0.4, rate_up=2.5, rate_down=4.0)
THREE = [Brownian(sigma=1)] * 3


@dataclass(frozen=True, kw_only=True)
class Shelf(Driver):
    """Jumps that are uniform between 0.7 and 0.72, on top of Kou's."""

    family = "test_shelf"

    def density(self, z):
        return KOU.density(z) + 10.0 * ((z > 0.7) & (z < 0.72))

    def jump_cumulant(self, s):
        shelf = 0.2 * np.exp(0.71 * s) * np.sinc(0.01j * s / np.pi) - 0.2 * (1 + 0.71 * s)
        return KOU.jump_cumulant(s) + shelf

    @property
    def strip(self):
        return KOU.strip

    def landmarks(self):
        return 0.7, 0.72


def symbol(driver, s):
    """J exp(sx) / exp(sx) for a = 1, from the closed form of the exponent."""
    large = driver.b - driver.truncated_drift(1.0)
    return driver.jump_cumulant(s.ravel() + 0j).reshape(s.shape) + s * large


def mean_error(space, found, exact):
    """Of the loads, against the exact function at the quadrature points; relative to its own loads."""
    loads = Partition(space).load(exact)
    return np.abs(found - loads).sum() / np.abs(loads).sum()


def wave_error(driver, cells, degree, order):
    """For J cos(2y) under a coefficient that changes sign, on an uneven mesh."""
    query = Case(SDE(driver, "0.4 + sin(y)", 1), "cos(2*y)", steps=4, points=[0]).query
    space = Space([np.sinh(np.linspace(-1.5, 1.6, cells + 1))], degree)
    matrix, loads = dense_jumps(Setting(query, 1e-6), space, query.dynamics.noises[0], order)
    (x,) = space.points(np.arange(space.cells))
    exact = (np.exp(2j * x) * symbol(driver, 2j * (0.4 + np.sin(x)))).real
    return mean_error(space, matrix @ np.cos(2 * space.nodes[0]) + loads[0], exact)


@pytest.mark.parametrize(
    "driver",
    [CGMY(C=0.3, G=3, M=5, Y=1.2), Merton(intensity=2, jump_mean=-0.8, jump_std=0.004), Shelf()],
    ids=["singular", "a narrow peak", "steps"],
)
@pytest.mark.parametrize(("cells", "degree"), [(90, 6), (20, 10)], ids=["clustered", "of degree 10"])
def test_the_dense_jumps_have_the_symbol_of_the_driver(driver, cells, degree):
    assert wave_error(driver, cells, degree, 2) < 1e-9


def test_the_quadrature_order_controls_the_error_of_the_clusters():
    errors = [wave_error(CGMY(C=0.3, G=3, M=5, Y=0.5), 90, 6, order) for order in (0, 1)]
    assert errors[1] < errors[0] / 30 < 1e-6


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("across", ["1", "(2 + A)*(1 + B*B)", "(2 + B)"])
def test_jumps_along_one_of_three_axes_bring_the_payoff_from_outside(axis, across):
    """J of exp(y) times a polynomial in the other states is κ(1) times the same."""
    own, first, second = (f"y{(axis + k) % 3 + 1}" for k in range(3))
    payoff = f"exp({own})*" + across.replace("A", first).replace("B", second)
    sde = SDE(KOU, np.eye(3)[:, [axis]].tolist(), 1)
    query = Case(sde, payoff, steps=8, points=[[0, 0, 0]]).query
    space = Space([np.linspace(-0.4, 0.5, cells) for cells in (3, 4, 5)], 6)
    matrix, loads = dense_jumps(Setting(query, 1e-6), space, query.dynamics.noises[0], 1, axis)
    found = query.claim.payoff(*space.nodes).reshape(space.shape)
    for k, mass in enumerate(space.masses):
        found = np.tensordot(found, matrix if k == axis else mass, (0, 1))
    exact = query.claim.payoff(*space.points(np.arange(space.cells))) * symbol(KOU, np.ones(1)).real
    assert mean_error(space, found.ravel() + loads[0], exact) < 1e-7


def cube(payoff, **claim):
    case = Case(SDE(THREE, np.eye(3).tolist(), 1), payoff, steps=4, points=[[0, 0, 0]], **claim)
    return Setting(case.query, 1e-6)


def moment_of(setting, degree, order):
    """∫ f (1 + y1)(1 + y2²) y3 over the unit cube, by the loads."""
    edges = (np.array([0, 0.5, 1]), np.array([0, 1.0]), np.array([0, 0.4, 1]))
    mesh, space, cells = Mesh(edges, (np.empty(0),) * 3), Space(edges, degree), np.arange(4)
    loads = cell_loads(setting.query.claim.payoff, 1e-10, setting, mesh, space, cells, order)
    y = space.nodes[:, space.dofs(cells)]
    return (loads * (1 + y[0]) * (1 + y[1] ** 2) * y[2]).sum()


@pytest.mark.parametrize("degree", [3, 10])
def test_a_load_is_exact_along_the_axes_that_the_payoff_ignores(degree):
    step = (1 - 0.3) + (1 - 0.3**3) / 3
    assert moment_of(cube("y2 > 0.3"), degree, 0) == pytest.approx(1.5 * step * 0.5, abs=1e-9)


def test_a_load_is_split_only_along_the_axis_on_which_the_payoff_is_rough():
    """Halving all three would quadruple the boxes at the step each time, and stop far short of this."""
    step = (1 - 0.3) + (1 - 0.3**3) / 3
    exact = np.e * step * (np.sin(1) + np.cos(1) - 1)
    assert moment_of(cube("exp(y1)*(y2 > 0.3)*cos(y3)"), 4, 0) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        ("max(y1 - 0.2, 0)*abs(y3 + 0.5)", [[0.2], [], [-0.5]]),
        ("abs(y1 + y2 - y3 - 0.3)", [[], [], []]),
        (lambda a, b, c: np.abs(a - 0.2) * (1 + np.tanh(b - c)), [[0.2], [], []]),
    ],
    ids=["along the mesh", "slanted", "in Python"],
)
def test_breaks_in_three_states_are_those_that_follow_the_mesh(payoff, expected):
    box, knots = np.array([[-3.0, 3.0]] * 3), np.linspace(-3, 3, 8)
    assert [find_breaks(cube(payoff), box, axis, knots).tolist() for axis in range(3)] == expected


def test_a_face_of_a_cube_is_known_only_where_paths_leave_it():
    """The third state has no noise and follows the first."""
    sde = SDE(THREE[:2], [[1, 0], [0, 1], [0, 0]], 1, drift=[0, 0, "y1"])
    setting = Setting(Case(sde, "y3", steps=4, points=[[0, 0, 0]]).query, 1e-3)
    space = Space([np.array([-1, 0.1, 1])] * 3, 3)
    a, b, c = space.nodes
    known, _ = known_values(setting, space, space.nodes)
    assert (known == reduce(np.logical_or, [abs(a) == 1, abs(b) == 1, (abs(c) == 1) & (a * c > 0)])).all()


def test_a_barrier_that_paths_reach_in_part_is_refused_whichever_state_decides():
    """The Feller ratio of the first state passes 1 with the difference of the other two."""
    coefficient = [["sqrt(max(y1, 0))", 0, 0], [0, 1, 0], [0, 0, 1]]
    sde = SDE(THREE, coefficient, 1, drift=["0.1 + 0.3*(y2 - y3)**2", 0, 0])
    case = Case(sde, "1", steps=4, points=[[0.5, 0, 0]], lower=[0, -np.inf, -np.inf])
    with pytest.raises(CaseError, match="the noise dies at the barrier 0 of state 1"):
        require_treatable(Setting(case.query, 1e-3))


@pytest.mark.slow
def test_a_count_with_hundreds_of_values_fits_and_is_poisson():
    case = Case(SDE(horizon=1, jumps=[Jump(rate=230, move=1)]), "y >= 230", points=[0])
    limit = rothe.solve(case, accuracy=1e-3).limit
    assert abs(limit.values - poisson.sf(229, 230)) <= limit.errors <= 1e-3


def test_three_regimes_that_flip_independently():
    """Each is at 1 with the chance (1 - exp(-2))/2."""
    flips = [Jump(rate=1, move=[f"1 - 2*y{k + 1}" if j == k else 0 for j in range(3)]) for k in range(3)]
    limit = rothe.solve(
        Case(SDE(horizon=1, jumps=flips), "y1*y2*y3", points=[[0, 0, 0]]), accuracy=1e-3
    ).limit
    assert abs(limit.values - (-np.expm1(-2) / 2) ** 3) <= limit.errors <= 1e-3
