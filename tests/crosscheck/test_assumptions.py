import numpy as np
import pytest

from crosscheck.judging.assumptions import assumptions
from levysde import SDE, Brownian, Case, Merton, Stable

NOISE = Brownian(sigma=1)


def failing(coefficient="2 + sin(y)", payoff="exp(-y**2)", drivers=NOISE, points=(1,), **options):
    case = Case(SDE(drivers, coefficient, 1), payoff, steps=4, points=points, **options)
    return {" ".join(item.statement.split()[1:]) for item in assumptions(case) if not item.holds}


LIPSCHITZ, BOUNDED = "coefficient is Lipschitz", "coefficient is bounded"
ELLIPTIC = "diffusion is uniformly elliptic"


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, set()),
        ({"coefficient": "1 + min(abs(y), 3)", "payoff": "min(max(y, 0), 1)"}, set()),
        ({"coefficient": lambda y: 2 + np.tanh(y), "payoff": np.cos}, set()),
        ({"coefficient": "y"}, {BOUNDED, ELLIPTIC}),
        ({"coefficient": "sin(y)"}, {ELLIPTIC}),
        ({"coefficient": "1/(1 + y**2)"}, {ELLIPTIC}),
        ({"coefficient": "sqrt(max(y, 0))"}, {LIPSCHITZ, BOUNDED, ELLIPTIC}),
        ({"coefficient": "2 + sin(y**2)"}, {LIPSCHITZ}),
        ({"coefficient": "1 + (y > 0)"}, {LIPSCHITZ}),
        ({"payoff": "log(1 + y**2)"}, {"payoff is bounded"}),
        ({"payoff": "max(exp(y) - 1, 0)"}, {"payoff is bounded"}),
        ({"payoff": "y > 0.3"}, {"payoff is continuous"}),
        ({"payoff": "abs(y - 0.3) < 1e-4"}, {"payoff is continuous"}),
        ({"payoff": lambda y: y > 0.3}, {"payoff is continuous"}),
        ({"drivers": Merton(intensity=1, jump_mean=0, jump_std=1)}, {ELLIPTIC}),
        ({"drivers": Stable(alpha=1.5, sigma=1)}, {"drivers are square integrable"}),
        ({"upper": 2, "payoff": "exp(y)"}, {"state space has no boundary"}),
    ],
)
def test_one_state(changes, expected):
    assert failing(**changes) == expected


@pytest.mark.parametrize(
    ("coefficient", "expected"),
    [([[1, 0], [0.5, 1]], set()), ([[1, 2], [2, 4]], {ELLIPTIC}), ([[1, "2*sin(y2)"], [1, 1]], {ELLIPTIC})],
)
def test_two_states(coefficient, expected):
    assert failing(coefficient, "cos(y1 + y2)", [NOISE, NOISE], [[0, 0]]) == expected


def test_rounding_along_a_kink_is_no_jump():
    spread = failing([[0.3, 0], [0.1, 0.2]], "max(y1 - y2, 0)", [NOISE, NOISE], [[0, 0]])
    assert spread == {"payoff is bounded"}
