"""The boxes hold the paths, are not absurdly large, and have walls only where no path passes."""

import math

import numpy as np
import pytest
from scipy import stats

from levysde import SDE, Brownian, Case, Kou, Merton, Stable, VarianceGamma
from levysde.analysis.reach import reach
from levysde.analysis.scales import payoff_scale
from levysde.case import tolerance_of

W = Brownian(sigma=1)
KOU = Kou(sigma=0.2, intensity=1, p_up=0.4, rate_up=10, rate_down=5)
OPEN = (-math.inf, math.inf)


def problem(driver, a, x, drift=None, horizon=1, f="y1", **barriers):
    return Case(SDE(driver, a, horizon, drift), f, steps=64, points=[x], **barriers)


def cir_law(x, speed, level, sigma):
    scale = sigma**2 * -math.expm1(-speed) / (4 * speed)
    return stats.ncx2(4 * speed * level / sigma**2, x * math.exp(-speed) / scale, scale=scale)


LAWS = {  # each case with the law of Y_T
    "one day": (problem(Brownian(sigma=0.2), "1", 0, horizon=1 / 365), stats.norm(0, 0.2 / 365**0.5)),
    "ten years": (problem(W, "1", 0, horizon=10), stats.norm(0, 10**0.5)),
    "small": (problem(Brownian(sigma=0.2, mean=0.02), "y", 1e-3), stats.lognorm(0.2, scale=1e-3)),
    "large": (problem(Brownian(sigma=0.2, mean=0.02), "y", 1e4), stats.lognorm(0.2, scale=1e4)),
    "reverting": (problem(W, "1", 0, "-y", horizon=10), stats.norm(0, 0.5**0.5)),
    "stiff": (problem(W, "1", 0, "-200*y"), stats.norm(0, 0.05)),
    "square root": (problem(Brownian(sigma=0.3), "sqrt(y)", 1, "2*(1 - y)"), cir_law(1, 2, 1, 0.3)),
    "many jumps": (problem(Merton(intensity=1e4, jump_mean=0, jump_std=0.01), "1", 0), stats.norm()),
    "gamma": (problem(VarianceGamma(scale=0, nu=0.5, theta=1, mean=1), "1", 0), stats.gamma(2, scale=0.5)),
    "Cauchy": (problem(Stable(alpha=1), "1", 0), stats.cauchy()),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("probability", [1e-2, 1e-6, 1e-13])
def test_a_box_holds_the_quantiles_and_is_at_most_three_times_as_wide(name, probability):
    case, law = LAWS[name]
    ((low, high),) = reach(case.query).box(probability)
    assert law.cdf(low) <= probability
    assert law.sf(high) <= probability
    assert high - low <= 3 * (law.isf(probability) - law.ppf(probability))


@pytest.mark.parametrize(
    ("case", "walls"),
    [
        (problem(W, "y", 1), (0, math.inf)),
        (problem(W, "y", 0), (0, 0)),
        (problem(W, "(y - 0.3)**2", 1), (0.3, math.inf)),
        (problem(W, "sqrt(y*(1 - y))", 0.3), (0, 1)),
        (problem(W, "0.3 + 0.7*sin(y)", 0), (-math.asin(3 / 7), math.pi + math.asin(3 / 7))),
        (problem(W, "sqrt(max(y, 0))", 0, "1 - y"), (0, math.inf)),
        (problem(W, "sqrt(abs(y))", 1, "-1"), OPEN),
        (problem(Brownian(), "0", 1, "-y"), (0, 1)),
        (problem(VarianceGamma(scale=0, nu=1, theta=1, mean=1), "1", 1, "-y"), (0, math.inf)),
        (problem(W, "1", 0, lower=-1, upper=2), (-1, 2)),
        (problem(KOU, "y", 1), OPEN),  # a jump below -1 changes the sign
        (problem(KOU, "sqrt(max(y, 0))", 0, "1 - y"), OPEN),  # it drifts up, then jumps past 0
        (problem(KOU, "max(y - 2, 0)", 1, "1"), OPEN),
    ],
)
def test_walls(case, walls):
    assert reach(case.query).invariant_bounds[0] == pytest.approx(walls, abs=1e-9)


def test_a_wall_in_a_system_has_to_hold_for_all_values_of_the_other_states():
    neuron = problem(KOU, [[1], [0]], [1, 0], ["y1 - y1**3/3 - y2", "0.08*(y1 + 0.7 - 0.8*y2)"])
    assert np.isinf(reach(neuron.query).invariant_bounds).all()
    prey = problem([W, W], [["0.1*y1", 0], [0, "0.1*y2"]], [1, 1], ["y1*(1 - y2)", "y2*(y1 - 1)"])
    assert reach(prey.query).invariant_bounds.tolist() == [[0, math.inf]] * 2


def test_a_box_follows_a_rotation():
    spring = problem(Brownian(sigma=0.01), [[0], [1]], [1, 0], ["y2", "-100*y1"], f="y1**2")
    box = reach(spring.query).box(1e-3)
    assert (box[:, 0] <= [-1, -10]).all()
    assert (box[:, 1] >= [1, 10]).all()
    assert payoff_scale(spring.query) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_the_default_tolerance_scales_with_the_payoff(unit):
    case = problem(Brownian(sigma=unit), "1", 0, f=f"{unit} * exp(-(y/{unit})**2)")
    assert tolerance_of(case) == pytest.approx(0.002 * unit)


def test_an_exploding_box_does_not_loosen_the_default_tolerance():
    assert 1e-3 <= tolerance_of(problem(W, "y**2", 1)) <= 2e-2
