"""The shipped examples are confirmed, and both sides agree with closed forms where there are any."""

import math
from functools import cache
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
import reference
from scipy import integrate, stats

import crosscheck
from levysde import load_case

FOLDER = Path(__file__).parents[2] / "examples"


def merton_put(step, x):
    """Merton's series of Black-Scholes prices, at the time t."""

    def price(t):
        jumps = np.arange(40)
        mean = x + (0.05 - 0.02 - 0.8 * math.expm1(0.15**2 / 2)) * t
        std = np.sqrt(0.04 * t + 0.15**2 * jumps)
        puts = stats.norm.cdf(-mean / std) - np.exp(mean + std**2 / 2) * stats.norm.cdf(-mean / std - std)
        return 100 * math.exp(-0.05) * stats.poisson.pmf(jumps, 0.8 * t) @ puts

    return at_arrival(price, step, steps=16, horizon=1)


def gene_bursts(step, x):
    """The Laplace transform of shot noise with exponential bursts."""

    def transform(t):
        left = math.exp(-t) / 50
        return math.exp(-x * left) * ((0.05 + left) / (0.05 + 1 / 50)) ** 3

    return at_arrival(transform, step, steps=8, horizon=2)


def levy_flight(step, x):
    """Y_t is stable about x·exp(-t), and the payoff's Fourier transform is π·exp(-|k|)."""

    def mean(t):
        width = 0.5**1.5 * -math.expm1(-1.5 * t) / 1.5
        root = np.linspace(0, 6, 4001)  # of k
        wave = 2 * root * np.exp(-(root**2) - width * root**3) * np.cos(root**2 * x * math.exp(-t))
        return integrate.simpson(wave, x=root)

    return at_arrival(mean, step, steps=8, horizon=1)


def ruin(step, x):
    """Survival has the Laplace transform (1 - (1 - R)·exp(-Rx))/q, where 12R² + (q - 2)R - q = 0."""

    def transform(q):
        root = (2 - q + mp.sqrt(q + 22 - mp.sqrt(480)) * mp.sqrt(q + 22 + mp.sqrt(480))) / 24
        return (1 - (1 - root) * mp.exp(-root * x)) / q

    if step is None:
        return float(mp.invertlaplace(transform, 5, method="dehoog"))
    return float(-((-2) ** step) * mp.diff(transform, 2, step - 1) / math.factorial(step - 1))


def at_arrival(function, step, *, steps, horizon):
    if step is None:
        return function(horizon)
    law = stats.gamma(step, scale=horizon / steps)
    return integrate.quad(lambda t: function(t) * law.pdf(t), 0, law.isf(1e-14), epsabs=1e-10)[0]


CLOSED_FORMS = {form.__name__: form for form in (merton_put, gene_bursts, levy_flight, ruin)}


@cache
def result(name):
    case = load_case(FOLDER / f"{name}.toml")
    return crosscheck.run(case.replace(tolerance=3 * case.tolerance), threads=1)  # a ninth of the paths


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_an_example_is_confirmed_and_has_its_closed_form(name):
    """Monte Carlo's band is at 99%, and is allowed half as much again: a false alarm in under 1e-4."""
    assert result(name).verdict == "confirmed"
    for row in (*result(name).rows[:2], result(name).rows[-1], *result(name).limit):
        truth = CLOSED_FORMS[name](row.step, *row.point)
        assert abs(row.rothe - truth) <= row.rothe_error + 1e-9
        assert abs(row.montecarlo - truth) <= 1.5 * row.band


def test_the_put_has_the_price_that_its_comment_gives():
    assert f"{merton_put(None, 0):.6f}" in (FOLDER / "merton_put.toml").read_text()


def test_the_other_examples_are_reference_cases():
    names = {path.stem for path in FOLDER.glob("*.toml") if not path.stem.startswith("study_")}
    for name in names - set(CLOSED_FORMS):
        assert load_case(FOLDER / f"{name}.toml") == reference.case(name)
