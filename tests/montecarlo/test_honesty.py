"""What the result says when the paths cannot show the answer, and when the input is at fault."""

import math

import numpy as np
import pytest
import reference
from scipy.special import gammaincc

from levysde import SDE, Brownian, Case, CaseError, Merton, Stable
from montecarlo import simulate
from montecarlo.multilevel.extrapolation import ORDER_HALF, ORDER_ONE, Extrapolation
from montecarlo.multilevel.limit import limit_observation

W = Brownian(sigma=1.0)


def band(case, result):
    return case.z * result.stderr + result.bias


@pytest.mark.parametrize("edge", [4, 1000])
def test_no_variance_in_the_sample_is_not_certainty(edge):
    case = Case(SDE(W, 1, 0.1), f"y > {edge}", steps=1, points=[0], paths=1000)
    result = simulate(case)
    assert result.values == 0
    assert band(case, result) > -math.log(1 - case.confidence) / 1000  # the exact binomial bound


CRASH = Merton(intensity=0.002, jump_mean=-5, jump_std=0.1, mean=-0.01, sigma=0.01)


@pytest.mark.parametrize(
    ("driver", "payoff", "truth"),
    [
        (CRASH, "y", -0.01),
        (Brownian(sigma=0.6), "exp(y)", 1 / (1 - 0.18)),
        (W, "y > 2", math.exp(-math.sqrt(8)) / 2),
    ],
    ids=["rare jumps", "heavy tail", "rare digital"],
)
def test_a_hundred_paths_miss_no_more_often_than_they_say(driver, payoff, truth):
    """Over 200 seeds, a true rate of 1% gives more than 7 misses once in a thousand times."""
    case = Case(SDE(driver, 1, 1.0), payoff, steps=1, points=[0], paths=100)
    results = [simulate(case.replace(seed=seed), threads=1) for seed in range(200)]
    assert sum(abs(result.values - truth) > band(case, result) for result in results) <= 7


def test_the_standard_error_is_the_scatter_over_neighbouring_seeds():
    """The ratio has a standard deviation of 0.07, and the correlation one of 0.1."""
    case = reference.case("merton_reverting", steps=2, points=[1.0], compare_at=[2], paths=8192)
    results = [simulate(case.replace(seed=seed), threads=1, width=1) for seed in range(100)]
    values = np.array([result.values.item() for result in results])
    assert 0.5 < values.std() / np.mean([result.stderr for result in results]) < 1.25
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.4


@pytest.mark.parametrize(
    ("safety", "order"),
    [
        (ORDER_HALF, 0.5),
        (ORDER_HALF, 0.75),
        (ORDER_ONE, 0.5),
        (ORDER_ONE, 1),
        (ORDER_ONE, 3),
        (ORDER_HALF, 0.1),
    ],
)
def test_the_bias_covers_an_error_of_any_order(safety, order):
    means = np.diff(1 + 0.5 ** (order * np.arange(4)), prepend=0)[:, None]
    rule = Extrapolation(4, safety, z=3.0)
    assert abs(rule.weights @ means - 1) <= rule.bias(means, 0 * means) + 1e-15


@pytest.mark.parametrize("arrivals", [64, 2048])
@pytest.mark.parametrize("smooth", [False, True])
def test_the_corners_of_the_limit_enclose_a_kink_in_time_anywhere(arrivals, smooth):
    observation, edge = limit_observation(arrivals, smooth), 1 + np.linspace(-3, 3, 200) / math.sqrt(arrivals)
    k = np.array(observation.steps)[:, None]
    beyond = gammaincc(k, arrivals * edge)
    shapes = [(k / arrivals * gammaincc(k + 1, arrivals * edge) - edge * beyond, np.maximum(1 - edge, 0))]
    for means, truth in shapes if smooth else [*shapes, (beyond, edge < 1)]:
        corners = (observation.weights.T @ means)[1:]
        assert ((corners.min(0) <= truth) & (truth <= corners.max(0))).all()


def test_infinite_variance_is_declared_and_an_infinite_mean_refused():
    case = Case(SDE(Stable(alpha=1.5), 1, 1.0), "abs(y)", steps=1, points=[0])
    result = simulate(case, threads=1)
    assert not result.finite_variance and "no finite variance" in result.notes[0]
    with pytest.raises(CaseError, match="no finite mean"):
        simulate(case.replace(payoff="y^2"))


def test_a_budget_that_runs_out_is_reported():
    result = simulate(reference.case("beta_sine"), width=1e-6, budget=1e8)
    assert "short of 1e-06" in result.notes[0] and sum(level.cost for level in result.levels) < 1e8


@pytest.mark.parametrize("python", [False, True], ids=["compiled", "numpy"])
@pytest.mark.parametrize(
    ("coefficient", "payoff", "options", "message"),
    [
        ("1 + sqrt(y)", "y", {}, r"sde.coefficient = '1 \+ sqrt\(y\)' is undefined \(NaN\) at y = -"),
        (
            "1 + sqrt(y)",
            "1",
            {"upper": 5},
            r"sde.coefficient = '1 \+ sqrt\(y\)' is undefined \(NaN\) at y = -",
        ),
        ("1", "log(y)", {}, r"payoff.f = .* is undefined \(NaN\) at y = -"),
        ("exp(y^2)", "1", {}, r"overflows at y = "),
    ],
)
def test_a_value_that_is_not_finite_is_reported_with_its_place(coefficient, payoff, options, message, python):
    case = Case(SDE(W, coefficient, 1.0), payoff, steps=8, points=[0.5], paths=2000, **options)
    with pytest.raises(CaseError, match=message):
        simulate(case.replace(payoff=lambda y: case.payoff(y)) if python else case)


def test_what_lies_beyond_a_barrier_may_be_undefined():
    case = Case(SDE(W, "sqrt(1 + y)", 1.0), "log(1 + y)", steps=4, points=[0], lower=-0.5, paths=2000)
    assert np.isfinite(simulate(case).values).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "fixed"}, "law must be"),
        ({"width": 0}, "width must be"),
        ({"threads": 0}, "threads must lie"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(CaseError, match=message):
        simulate(reference.case("beta_sine"), **options)
