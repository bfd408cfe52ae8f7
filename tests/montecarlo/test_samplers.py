"""Every family's sampler against q/(q + Ψ): its own measure of itself, and what both engines draw.

Each statistical comparison allows five standard errors, so the file's few thousand of them would raise a
false alarm for under one seed in 500.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from reference import beta

from levysde import (
    CGMY,
    NIG,
    SDE,
    Brownian,
    Case,
    CaseError,
    Hyperexponential,
    Kou,
    Meixner,
    Meromorphic,
    Merton,
    Stable,
    VarianceGamma,
)
from levysde.drivers.driver import FAMILIES
from montecarlo import resolvent, simulate
from montecarlo.samplers.alias import Alias
from montecarlo.samplers.processes import exactly_timed

RATE = 4.0


@dataclass(frozen=True, kw_only=True)
class OwnFamily(CGMY):
    """As a user would define it: a density and an exponent, with no way of sampling."""

    def exponentials(self):
        return None


EXACT = {
    "brownian": Brownian(sigma=0.7, mean=-0.4),
    "pure drift": Brownian(mean=2.0),
    "merton": Merton(sigma=0.2, intensity=3, jump_mean=-0.2, jump_std=0.3),
    "merton, no diffusion": Merton(intensity=3, jump_mean=0.2, jump_std=0.1),
    "merton, 500 a year": Merton(intensity=500, jump_mean=0.001, jump_std=0.02),
    "kou": Kou(sigma=0.3, intensity=2, p_up=0.4, rate_up=5, rate_down=4),
    "kou, at rest between jumps": Kou(mean=1.0, intensity=2, p_up=1, rate_up=2),
    "kou, 500 a year": Kou(intensity=500, p_up=0.5, rate_up=60, rate_down=50),
    "hyperexponential": Hyperexponential(
        intensities_up=[1, 2, 30], rates_up=[3, 3, 100], intensities_down=[1], rates_down=[2]
    ),
    **{f"beta {lam}": beta(lam, mean=0.1) for lam in (0.05, 0.999999, 1, 1.5, 2, 2.000001, 2.5, 2.999)},
    "beta with diffusion": beta(1.5, mean=0.1, sigma=0.4),
    "beta, one-sided": beta(2.5, mean=0.1, c_up=0),
    **{f"cgmy {y}": CGMY(C=1, G=3, M=5, Y=y) for y in (-1, -0.5, -1e-7, 0, 0.5, 1, 1 + 1e-7, 1.5, 1.98)},
    "cgmy, one-sided": CGMY(C=1, G=3, M=math.inf, Y=1.2),
    "vg": VarianceGamma(scale=0.5, nu=0.3, theta=-0.3),
    "gamma": VarianceGamma(scale=0, nu=0.2, theta=1, mean=1),
    "nig": NIG(alpha=4, beta=-1, delta=0.8, sigma=0.1),
    "meixner": Meixner(alpha=0.5, beta=-1, delta=2),
    "meromorphic": Meromorphic(poles_up="2 + k^2", weights_up="k", poles_down="3*k", weights_down="k^0.5"),
    **{f"stable {a}, {b}": Stable(alpha=a, beta=b, scale=0.5) for a, b in [(0.7, 0.5), (1, 0.5), (1.5, -1)]},
}
TABULATED = {
    "cgmy -3": CGMY(C=10, G=3, M=5, Y=-3),
    "own, finite variation": OwnFamily(C=1, G=3, M=5, Y=0.5),
    "own, infinite variation": OwnFamily(C=1, G=3, M=5, Y=1.5),
}
DRIVERS = EXACT | TABULATED
each_driver = pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)


def frequencies(driver):
    return np.array([0.3, 1, 3]) / (driver.spread(1 / RATE) or 1.0)


def assert_has_the_law(x, driver):
    theta = frequencies(driver)
    gaps = np.exp(1j * np.outer(theta, x)).mean(1) - RATE / (RATE + driver.exponent(theta))
    assert np.abs(gaps).max() < 5 / math.sqrt(len(x))


def wave_case(sde, theta, **options):
    """Its points make the real and the imaginary part of E exp(iθX) out of one payoff."""
    return Case(sde, f"cos({theta}*y)", steps=1, points=[0, -math.pi / (2 * theta)], paths=40_000, **options)


def test_the_suite_has_every_shipped_family():
    shipped = {family for family in FAMILIES.values() if family.__module__.startswith("levysde")}
    assert shipped <= {type(driver) for driver in DRIVERS.values()}


@pytest.mark.parametrize("extremes", [False, True])
@pytest.mark.parametrize("driver", EXACT.values(), ids=EXACT)
def test_the_measured_error_is_negligible(driver, extremes):
    """Up to two million times a step's typical frequency, where the smallest jumps begin to be missed."""
    assert max(resolvent(driver, rate, extremes=extremes).error for rate in (RATE, 256)) < 1e-6


@each_driver
@pytest.mark.parametrize("extremes", [False, True])
def test_numpy_draws_have_the_law(driver, extremes):
    x, *bounds = resolvent(driver, RATE, extremes=extremes).draw(20_000, np.random.default_rng(1))
    assert_has_the_law(x, driver)
    if extremes:
        high, low = bounds
        assert (high >= np.maximum(x, 0) - 1e-12).all() and (low <= np.minimum(x, 0) + 1e-12).all()


@pytest.mark.parametrize("name", [name for name, driver in EXACT.items() if exactly_timed(driver)])
def test_draws_at_given_times_have_the_law(name):
    rng = np.random.default_rng(2)
    assert_has_the_law(exactly_timed(EXACT[name]).at(rng.exponential(1 / RATE, 20_000), rng), EXACT[name])


@each_driver
@pytest.mark.parametrize("form", ["alone", "with a clock", "with extremes"])
def test_compiled_draws_have_the_law(driver, form):
    drivers, gains = ([driver, Brownian()], [1, 1]) if form == "with a clock" else ([driver], [1])
    for theta in frequencies(driver)[1:]:
        barrier = {"upper": 1e15} if form == "with extremes" else {}
        result = simulate(
            wave_case(SDE(drivers, gains, 1 / RATE), theta, **barrier), law="chain", threads=1, width=1
        )
        exact = RATE / (RATE + driver.exponent(theta))
        assert (np.abs(result.values - [exact.real, exact.imag]) <= 5 * result.stderr + result.bias).all()


@pytest.mark.parametrize("driver", TABULATED.values(), ids=TABULATED)
def test_a_table_carries_its_error_into_the_bias(driver):
    theta = 10 * frequencies(driver)[-1]
    result = simulate(wave_case(SDE(driver, 1, 1 / RATE), theta), threads=1, width=1)
    drawn = resolvent(driver, RATE, horizon=4 / RATE).characteristic(np.array([theta]))
    assert 0 < abs(drawn - RATE / (RATE + driver.exponent(theta))) <= result.sampler_bias <= result.bias.min()


def test_a_table_grows_finer_with_the_band():
    case = Case(SDE(TABULATED["own, finite variation"], 1, 1), "y > 0", steps=4, points=[0], paths=100)
    loose, tight = (simulate(case, width=width).sampler_bias for width in (1, 1e-3))
    assert tight < min(loose / 2, 1e-3)


@pytest.mark.parametrize("name", ["kou", "beta 2.5", "cgmy 0.5", "merton"])
def test_the_supremum_has_spitzers_mean(name):
    """E sup over e(q) = ∫ Re log(1 + Ψ/q)/(πθ²) dθ + E X_e(q)/2, from Spitzer's identity."""
    driver, theta = DRIVERS[name], np.geomspace(1e-4, 1e7, 4000)
    integrand = np.log(np.abs(1 + driver.exponent(theta) / RATE)) / (math.pi * theta)
    exact = np.trapezoid(integrand, np.log(theta)) + driver.b / (2 * RATE)
    high = resolvent(driver, RATE, extremes=True).draw(200_000, np.random.default_rng(3))[1]
    assert abs(high.mean() - exact) < 5 * high.std() / math.sqrt(len(high))


def test_an_alias_table_holds_its_weights_however_small():
    weights = np.append(np.geomspace(1e-12, 1, 20), 0)
    alias = Alias.of(weights)
    held = np.bincount(alias.outcomes.ravel(), np.column_stack([alias.shares, 1 - alias.shares]).ravel())
    np.testing.assert_allclose(held / len(alias.shares), weights / weights.sum(), rtol=1e-9)


def test_a_rate_must_be_positive():
    with pytest.raises(CaseError, match="rate must be greater than 0, not -1"):
        resolvent(Brownian(sigma=1), -1)
