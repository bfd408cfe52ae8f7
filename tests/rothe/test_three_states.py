"""Three states, against closed forms. A wave under constant coefficients is an eigenfunction."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import rothe
from levysde import CGMY, NIG, SDE, Brownian, Case, Jump, Kou, Merton
from rothe.adaptivity.refinement import refined
from rothe.fem import Mesh, Setting

W = Brownian(sigma=0.6)
KOU = Kou(sigma=0.3, intensity=1.5, p_up=0.4, rate_up=5, rate_down=4)
NORMAL, UNIT = {"law": "normal", "std": 0.3}, {"law": "exponential", "mean": 0.2}
K, WAVE, POINT, STEPS = np.array([1, -0.7, 0.5]), "cos(y1 - 0.7*y2 + 0.5*y3)", np.array([0.2, 0.1, -0.3]), 4
slow = pytest.mark.slow


def wave(drivers, coefficient, jumps=(), exponent=0):
    """The case, u_n and the limit, if the events have that characteristic exponent at K."""
    symbol = exponent - sum(
        one.exponent(K @ a) for one, a in zip(drivers, np.transpose(coefficient), strict=True)
    )
    case = Case(SDE(drivers, coefficient, 1, jumps=jumps), WAVE, steps=STEPS, points=[POINT], limit=True)
    return case, *np.real(np.exp(1j * K @ POINT) * np.array([(1 - symbol / STEPS) ** -STEPS, np.exp(symbol)]))


def event(move, marks, transform):
    return wave([W] * 3, np.eye(3).tolist(), [Jump(1.5, move, marks)], 1.5 * (transform - 1))


def box():
    """The slowest mode of a cube that kills."""
    limits = {"lower": [-1] * 3, "upper": [1] * 3, "limit": True}
    payoff, rate = "cos(pi*y1/2)*cos(pi*y2/2)*cos(pi*y3/2)", 3 * 0.18 * (np.pi / 2) ** 2 + 0.1
    case = Case(
        SDE([W] * 3, np.eye(3).tolist(), 1), payoff, steps=STEPS, points=[POINT], discount=0.1, **limits
    )
    return case, *np.cos(np.pi * POINT / 2).prod() * np.array([(1 + rate / STEPS) ** -STEPS, np.exp(-rate)])


def twice_integrated():
    """Only the first state has noise. The third is normal, with the variance σ²/20."""
    sde = SDE(W, [[1], [0], [0]], 1, drift=[0, "y1", "y2"])
    mean, std = POINT @ [1 / 2, 1, 1] + 0.2, 0.6 / np.sqrt(20)
    call = mean * stats.norm.cdf(mean / std) + std * stats.norm.pdf(mean / std)
    return Case(sde, "max(y3 + 0.2, 0)", points=[POINT]), None, call


def in_time():
    sde = SDE([W] * 3, [["1 + t", 0, 0], [0.5, 1, 0], [0, 0, "exp(-t)"]], 1)
    variance = 0.36 * (0.65**2 + 0.65 + 1 / 3 + 0.49 + 0.25 * -np.expm1(-2) / 2)
    return Case(sde, WAVE, points=[POINT]), None, np.cos(K @ POINT) * np.exp(-variance / 2)


def regimes():
    """The third state switches between 0 and 1, and sets the noise of the others."""
    sde = SDE([W, W], [["1 + y3", 0], [0.5, 1], [0, 0]], 1, jumps=[Jump("1 + y3", [0, 0, "1 - 2*y3"])])
    chain = np.array([[-1, 1], [2, -2]]) - np.diag(0.18 * (np.array([0.65, 1.65]) ** 2 + 0.49))
    case = Case(sde, "cos(y1 - 0.7*y2)", steps=STEPS, points=[[0, 0, 0]], limit=True)
    return case, np.linalg.matrix_power(np.eye(2) - chain / STEPS, -STEPS)[0].sum(), expm(chain)[0].sum()


def coupled_event():
    """Each event adds a part of one state to another, so the means solve a linear system."""
    jump = Jump(2, ["z*y2", "-z*y3", "z*y1"], {"z": {"law": "uniform", "low": 0, "high": 0.4}})
    means = 0.4 * np.array([[0, 1, 0], [0, 0, -1], [1, 0, 0]])
    case = Case(SDE([W] * 3, np.eye(3).tolist(), 1, jumps=[jump]), "y1 + 2*y3", points=[POINT])
    return case, None, expm(means) @ POINT @ [1, 0, 2]


PROBLEMS = {
    "jumps along a slanted ray": lambda: wave([KOU, W, W], [[1, 0, 0], [0.4, 1, 0], [-0.5, 0.3, 1]]),
    "a killing box": box,
    "pure jumps along each axis": lambda: wave(
        [
            CGMY(C=0.3, G=4, M=5, Y=1.2),
            NIG(alpha=6, beta=-1, delta=1),
            Merton(intensity=2, jump_mean=0.1, jump_std=0.3, sigma=0.2),
        ],
        np.eye(3).tolist(),
    ),
    "an event along one axis": lambda: event([0, "z", 0], {"z": UNIT}, 1 / (1 + 0.14j)),
    "an event in all states": lambda: event(
        ["z", "w", "z"], {"z": NORMAL, "w": UNIT}, np.exp(-(0.45**2) / 2) / (1 + 0.14j)
    ),
    "a fixed hop": lambda: event([0.3, 0, -0.2], {}, np.exp(0.2j)),
    "a coupled event": coupled_event,
    "regimes": regimes,
    "two states without noise": twice_integrated,
    "coefficients in time": in_time,
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n != "a killing box")) for n in PROBLEMS])
def test_the_bar_covers_a_closed_form(name):
    case, last, limit = PROBLEMS[name]()
    solution = rothe.solve(case, accuracy=2e-3)
    assert solution.reached
    assert abs(solution.limit.values - limit) <= solution.limit.errors
    assert last is None or abs(solution.values[-1] - last) <= solution.errors[-1]


def test_the_domain_holds_a_state_that_is_integrated_twice():
    """The third state is normal, with the mean -0.1 and the standard deviation 0.134."""
    low, high = Mesh.first(Setting(twice_integrated()[0].query, 1e-4)).box[2]
    assert low < -0.1 - 4 * 0.134 < -0.1 + 4 * 0.134 < high


def test_a_kink_between_two_states_is_no_break_of_a_third_line():
    case = Case(SDE([W] * 3, np.eye(3).tolist(), 1), "max(min(y1, min(y2, y3)), 0)", points=[[0, 0, 0]])
    assert all(set(breaks) <= {0} for breaks in Mesh.first(Setting(case.query, 1e-3)).breaks)


def test_a_wider_domain_keeps_the_cells_around_a_narrow_feature():
    case = Case(SDE([W] * 3, np.eye(3).tolist(), 1), "exp(-((y1 - 0.3)/0.005)^2)", points=[POINT])
    mesh = Mesh.first(setting := Setting(case.query, 1e-4))
    for wider in (mesh.extended(setting, 2 * mesh.box), mesh.stretched(setting, 2 * mesh.box)):
        idle = [np.zeros(len(edges) - 1) for edges in wider.edges]
        kept = refined(setting, wider, idle, 1, coarsens=True)
        assert np.array_equal(kept.edges[0], wider.edges[0])
        assert np.diff(kept.edges[0]).min() < 0.1
