"""Refusals without a finite mean, doubts about the variance, and neither on ordinary problems."""

import math

import numpy as np
import pytest
import reference

from levysde import SDE, Brownian, Case, CaseError, Kou, Merton, Stable, VarianceGamma
from levysde.analysis.moments import moment, require_finite_mean, variance_doubt

W, SMALL = Brownian(sigma=1), Brownian(sigma=0.2)
KOU = Kou(sigma=0.2, intensity=1, p_up=0.4, rate_up=10, rate_down=5)
STABLE = Stable(alpha=1.5, scale=0.3)
PLANE = [[1, 0], [0, 1]]
ROOT = "sqrt(max(y2, 0))"


def problem(driver, a, f, x=0, drift=None, horizon=1, steps=16, **barriers):
    return Case(SDE(driver, a, horizon, drift), f, steps=steps, points=[x], **barriers)


def kou(rate_up):
    return Kou(intensity=1, p_up=0.5, rate_up=rate_up, rate_down=3)


ORDINARY = {
    **{
        f: problem(KOU, "1", f)
        for f in [
            *("0", "y**8", "exp(y) + exp(-y)", "y*exp(y)", "exp(y)*sin(y)", "exp(y)/(1 + exp(y))"),
            *("log(1 + exp(y))", "exp(sqrt(abs(y)))", "exp(y)*(y < 1)", "1e150*y", "1/(1 + y**2)"),
        ]
    },
    **{f"geometric {f}": problem(SMALL, "y", f, 100) for f in ["max(y - 100, 0)", "y**3", "log(y)", "1/y"]},
    "removable pole": problem(W, "1", "sin(y)/y", 1),
    "logarithmic pole": problem(W, "1", "log(abs(y))", 1),
    "growth behind a barrier": problem(kou(0.9), "1", "exp(y)", upper=1),
    "put with a heavy upper tail": problem(kou(0.9), "1", "max(1 - exp(y), 0)"),
    "reverting for ten years": problem(W, "1", "exp(y)", drift="-y", horizon=10),
    "small states": problem(Brownian(sigma=1e-3), "1", "exp(1000*y)"),
    "square root": problem(SMALL, "sqrt(y)", "exp(y)", 0.04, "2*(0.04 - y)"),
    "double well": problem(W, "1", "exp(y)", drift="y - y**3"),
    "logistic": problem(Merton(intensity=1, jump_mean=-0.1, jump_std=0.05), "y", "y", 0.5, "y*(1 - y)"),
    "decay that never crosses zero": problem(Brownian(), "0", "y", 1, "-y**2"),
    "shot noise": problem(VarianceGamma(scale=0, nu=1, theta=1, mean=1), "1", "log(y)", 1, "-y"),
    "stable, bounded": problem(STABLE, "1", "cos(y)"),
    "stable, slow growth": problem(STABLE, "1", "sqrt(abs(y))"),
    "call without upward jumps": problem(Stable(alpha=1.5, beta=-1, scale=0.3), "1", "max(exp(y) - 1, 0)"),
    "Python call": problem(KOU, "1", lambda y: max(math.exp(y) - 1, 0)),
    "Heston": problem(
        [W, SMALL], [[ROOT, 0], [f"-0.2*{ROOT}", ROOT]], "exp(y1)", [0, 0.04], ["-y2/2", "2*(0.04 - y2)"]
    ),
    "Vasicek bond": problem(W, [[0], [0.01]], "exp(-y1)", [0, 0.03], ["y2", "0.5*(0.03 - y2)"], horizon=10),
    "Asian call": problem(SMALL, [["y1"], [0]], "max(y2 - 100, 0)", [100, 0], ["0.05*y1", "y1"]),
    "stiff spring": problem(KOU, [[0], [1]], "y1**2 + y2**2", [1, 0], ["y2", "-100*y1 - 0.5*y2"]),
    "Duffing": problem(KOU, [[0], [1]], "y1**2", [1, 0], ["y2", "y1 - y1**3 - 0.5*y2"]),
    "heavy state, bounded use": problem([W, STABLE], PLANE, "y1**2*cos(y2)", [0, 0]),
    "heavy state, bounded feed": problem(STABLE, [[0], [1]], "y1", [0, 0], ["tanh(y2)", "-y2"]),
    **{name: reference.case(name) for name in reference.EXPECTED},
}
NO_VARIANCE = {
    "tail rate below 2": (problem(kou(1.5), "1", "exp(y)"), "jumps' tails"),
    "too few steps": (problem(W, "1", "exp(y)", horizon=10), "more than 20 steps"),
    "stable mean": (problem(STABLE, "1", "y"), "jumps' tails"),
    "weak pole": (problem(W, "1", "1/sqrt(abs(y))", 1), "pole at y = 0"),
    "steep volatility": (problem(SMALL, "y**2", "y", 1), "grows too fast"),
    "heavy state, summed": (problem([W, STABLE], PLANE, "y1 + y2", [0, 0]), "y2 goes to"),
    "heavy state, integrated": (problem(STABLE, [[0], [1]], "y1", [0, 0], ["y2", "-y2"]), "y2 goes to"),
    "saddle": (problem(W, [[0], [1]], "y1**2 + y2**2", [1, 0], ["10*y2", "10*y1"]), "do not tame"),
}
NO_MEAN = {
    "tail rate below 1": (problem(kou(0.9), "1", "exp(y)"), r"as y goes to \+inf"),
    "mirrored": (problem(kou(0.9), "-1", "exp(-y)"), "as y goes to -inf"),
    "Python function": (problem(kou(0.9), "1", np.exp), "jumps' tails"),
    "too few steps": (problem(W, "1", "exp(y)", horizon=10, steps=4), "more than 5 steps"),
    "Gaussian growth": (problem(W, "1", "exp(y**2)"), "no finite mean"),
    "lognormal exponent": (problem(SMALL, "y", "exp(y)", 1), "no finite mean"),
    "stable square": (problem(STABLE, "1", "y**2"), "jumps' tails"),
    "Cauchy": (problem(Stable(alpha=1), "1", "abs(y)"), "jumps' tails"),
    "explosion": (problem(Brownian(), "0", "y", 1, "y**2"), "grows too fast"),
    "simple pole": (problem(W, "1", "1/y", 1), "pole at y = 0"),
    "double pole": (problem(W, "1", "1/(y - 0.3)**2", 1), "pole at y = 0.3"),
    "tangent": (problem(W, "1", "tan(y)"), "pole"),
    "ratio of normals": (problem([W, W], PLANE, "y1/y2", [1, 1]), "pole"),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_problems_raise_no_alarm(name):
    require_finite_mean(ORDINARY[name].query)
    assert variance_doubt(ORDINARY[name].query) is None


@pytest.mark.parametrize("name", NO_VARIANCE)
def test_a_mean_without_a_variance_is_doubted(name):
    case, cause = NO_VARIANCE[name]
    require_finite_mean(case.query)
    assert cause in variance_doubt(case.query)


@pytest.mark.parametrize("name", NO_MEAN)
def test_no_finite_mean_is_refused(name):
    case, cause = NO_MEAN[name]
    with pytest.raises(CaseError, match=cause):
        require_finite_mean(case.query)


def test_growth_rates_against_closed_forms():
    assert moment(problem(KOU, "1", "exp(y)").query, 2).most == pytest.approx(KOU.cumulant(2).real)
    driver = Merton(mean=0.1, sigma=0.2, intensity=2, jump_mean=0.1, jump_std=0.05)
    second = 2 * 0.1 + 0.2**2 + 2 * (0.1**2 + 0.05**2)  # of the stochastic exponential
    assert moment(problem(driver, "y", "y", 1).query, 2).most == pytest.approx(second, rel=1e-4)
