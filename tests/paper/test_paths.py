"""Sample paths against closed forms. Each statistical check allows 4.5 standard errors: 7e-6 false alarms."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import montecarlo
from levysde import CGMY, NIG, SDE, Beta, Brownian, CaseError, Kou, Merton, Stable, VarianceGamma
from montecarlo.paths import ExtremumSDE, sample_ends, sample_paths, truncated

KOU = Kou(mean=0.3, sigma=0.3, intensity=2, p_up=0.4, rate_up=6, rate_down=4)
FALLING = Beta(mean=0.2, sigma=0.3, c_up=0, c_down=1.5, alpha_down=1.25, beta_down=2, lambda_down=1.75)
RISING = Beta(mean=-0.2, sigma=0.3, c_down=0, c_up=1.5, alpha_up=1.25, beta_up=2, lambda_up=1.75)
SCHEMES = ["euler-poisson", "last-before", "first-after", "euler"]


def assert_mean(samples, exact):
    assert abs(samples.mean() - exact) < 4.5 * samples.std() / math.sqrt(samples.size)


def characteristic_at_the_end(scheme, psi, horizon, n):
    """E exp(-Ψ S) for the time S at which the scheme stops."""
    q = n / horizon
    return {
        "euler-poisson": (q / (q + psi)) ** n,
        "last-before": (q * np.exp(-psi * horizon) - psi * np.exp(-n)) / (q - psi),
        "first-after": np.exp(-psi * horizon) * q / (q + psi),
        "euler": np.exp(-psi * horizon),
    }[scheme]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "driver",
    [
        KOU,
        Merton(sigma=0.2, intensity=2, jump_mean=-0.3, jump_std=0.2),
        VarianceGamma(scale=0.5, nu=0.3, theta=-0.2),
        NIG(alpha=3, beta=-1, delta=1),
        Stable(alpha=1.5, beta=0.5, scale=0.4),
    ],
    ids=lambda driver: driver.family,
)
def test_each_scheme_has_its_law(driver, scheme):
    ends = sample_ends(SDE(driver, 1, 2.0), 0, steps=3, paths=40_000, scheme=scheme)
    exact = characteristic_at_the_end(scheme, driver.exponent(1.3), 2.0, 3)
    assert_mean(np.cos(1.3 * ends), exact.real)
    assert_mean(np.sin(1.3 * ends), exact.imag)


def test_a_driver_without_times_has_the_chain_law():
    paths = sample_paths(SDE(FALLING, "y", 2.0), 1, steps=4, paths=40_000)
    assert paths.times is None and paths.clock == "shared"
    assert_mean(paths.ends, (1 + 0.2 * 2 / 4) ** 4)
    assert_mean(np.cos(paths.driver[0, -1]), ((2 / (2 + FALLING.exponent(1.0))) ** 4).real)


def test_the_enhanced_schemes_stop_on_either_side_of_the_horizon():
    before, after = (
        sample_paths(SDE(KOU, "y", 2.0), 1, steps=3, paths=500, scheme=scheme) for scheme in SCHEMES[1:3]
    )
    assert (before.times[-1] <= 2).all() and (after.times[-1] > 2).all()
    assert (after.steps == before.steps + 1).all() and before.steps.min() == 0
    assert (after.times[before.steps, np.arange(500)] == before.times[-1]).all()
    assert (before.ends[0, before.steps == 0] == 1).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_system_follows_the_recursion_at_and_between_the_nodes(scheme):
    sde = SDE([KOU, Brownian(sigma=1)], [["y2", "1"], ["0", "sin(y1)"]], 1.0, drift=["-y1", "1"])
    at = [0.6, 0.0, 0.25, 0.6, 1.0]
    paths = sample_paths(sde, [1, 2], steps=4, paths=30, scheme=scheme, at=at)

    def moved(y, dx, dt):
        return y + np.array([[y[1], 1], [0, math.sin(y[0])]]) @ dx + np.array([-y[0], 1]) * dt

    for p in range(30):
        t, x, y = paths.times[:, p], paths.driver[..., p].T, paths.values[..., p].T
        for k in range(1, len(t)):
            assert y[k] == pytest.approx(moved(y[k - 1], x[k] - x[k - 1], t[k] - t[k - 1]))
        for j, time in enumerate(at):
            if scheme != "euler-poisson" or time < t[-1]:
                k = np.flatnonzero(t <= time)[-1]
                expected = moved(y[k], paths.driver_at[:, j, p] - x[k], time - t[k])
                assert paths.interpolated[:, j, p] == pytest.approx(expected)


def test_the_interpolation_carries_the_chain_past_its_last_step():
    # For dY = Y dt, E Ŷ_T solves a renewal equation: its transform is (s + q + 1)/(s² + qs - q).
    roots = np.roots([1, 2, -2])
    exact = ((roots + 3) * np.exp(roots) / (2 * roots + 2)).sum()
    paths = sample_paths(SDE(Brownian(mean=1), "y", 1.0), 1, steps=2, paths=100_000, at=1)
    assert paths.values.shape == (1, 3, 100_000)
    assert_mean(paths.interpolated, exact)


def test_drivers_share_a_clock_only_if_they_can():
    theta = np.array([[1.5], [1.5]])
    for second, clock in ((Brownian(sigma=1), "shared"), (FALLING, "separate")):
        paths = sample_paths(SDE([KOU, second], [[1, 0], [0, 1]], 1.0), [0, 0], steps=1, paths=60_000)
        a, b = KOU.exponent(1.5), second.exponent(1.5)
        exact = 1 / (1 + a + b) if clock == "shared" else 1 / ((1 + a) * (1 + b))
        assert paths.clock == clock
        assert_mean(np.cos((theta * paths.ends).sum(0)), exact.real)
    drifting = sample_paths(SDE(FALLING, 1, 2.0, drift=3), 0, steps=4, paths=10_000)
    assert drifting.clock == "separate"
    assert_mean(drifting.ends, 2 * 3.2)


@pytest.mark.parametrize(("driver", "reads", "sign"), [(FALLING, "supremum", 1), (RISING, "infimum", -1)])
def test_the_extremum_has_the_exponential_law_of_a_one_sided_driver(driver, reads, sign):
    # Φ(q) solves κ(s) = q, and the supremum at e(q) has the mean 1/Φ(q); at t_2, 1/Φ + qΦ'/Φ².
    def phi(q):
        return brentq(lambda s: FALLING.cumulant(s).real - q, 1e-6, 50, xtol=1e-13)

    paths = sample_paths(ExtremumSDE(driver, "m", 1.0, reads=reads), 0, steps=2, paths=50_000)
    assert_mean(sign * paths.extremum[1], 1 / phi(2))
    assert_mean(sign * paths.extremum[2], 1 / phi(2) + 2 * (phi(2.001) - phi(1.999)) / 0.002 / phi(2) ** 2)
    assert paths.ends[0] == pytest.approx(paths.extremum[1] * np.diff(paths.driver[0], axis=0)[1])


def test_an_extremum_coefficient_may_be_a_python_function():
    formula, function = (
        sample_paths(ExtremumSDE(KOU, a, 1.0, drift), 1, steps=8, paths=4).values
        for a, drift in (("y/(1 + m)", "-m"), (lambda y, m: y / (1 + m), lambda y, m: -m))
    )
    assert formula == pytest.approx(function)


@pytest.mark.parametrize("gaussian", [False, True])
def test_truncation_keeps_the_mean_and_loses_only_the_small_jumps(gaussian):
    from scipy.integrate import quad

    driver = CGMY(C=0.5, G=3, M=6, Y=1.2, mean=0.3)
    noise = truncated(driver, 0.1, gaussian=gaussian)
    ends = sample_ends(SDE(driver, 1, 1.0), 0, steps=2, paths=100_000, scheme="euler", noise=noise)
    low = 0 if gaussian else 0.1
    variance = sum(quad(lambda z, r=r: 0.5 * z**-0.2 * math.exp(-r * z), low, 20)[0] for r in (3, 6))
    assert_mean(ends, 0.3)
    assert_mean((ends - 0.3) ** 2, variance)


def test_a_seed_repeats_and_fixes_the_grid_whatever_the_noise():
    def draw(**options):
        return sample_paths(SDE(KOU, "y", 1.0), 1, steps=5, paths=3, **options)

    assert (draw(seed=4).values == draw(seed=np.random.default_rng(4)).values).all()
    assert (draw(seed=4).values != draw(seed=5).values).any()
    assert (draw(seed=4).times == draw(seed=4, noise=truncated(KOU, 0.1)).times).all()


@pytest.mark.parametrize(
    ("sde", "options", "message"),
    [
        (SDE(FALLING, 1, 1.0), {"scheme": "euler"}, "beta driver can be drawn only.*truncated"),
        (SDE(FALLING, 1, 1.0), {"at": [0.5]}, "at needs the driver at known times"),
        (ExtremumSDE(KOU, "m", 1.0), {"scheme": "first-after"}, "supremum without its duration"),
        (SDE(KOU, 1, 1.0), {"scheme": "last_before"}, "Did you mean 'last-before'"),
        (SDE(KOU, 1, 1.0), {"at": [1.5]}, "at must lie between 0 and 1, not 1.5"),
        (SDE(KOU, 1, 1.0), {"paths": 10**9}, "use sample_ends"),
        (SDE(KOU, 1, 1.0), {"seed": -1}, "seed must lie between"),
        (SDE(KOU, [[1], [1]], 1.0), {}, "start must have 2 number"),
        (SDE(KOU, 1, 1.0), {"noise": lambda times, rng: times[1:]}, "noise must return the shape"),
        (SDE(KOU, 1, 1.0), {"noise": lambda times, rng: times * np.nan}, "noise must return finite"),
        (SDE(FALLING, 1, 1.0), {"noise": truncated(FALLING, 1e-15)}, "cutoff leaves"),
        (SDE(KOU, "sqrt(y - 2)", 1.0), {}, r"sqrt\(y - 2\)' is undefined"),
        (SDE(Brownian(mean=1e30), "1e299", 1.0), {}, "a path overflows"),
        (KOU, {}, "sde must be an SDE"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(sde, options, message):
    with pytest.raises(CaseError, match=message):
        sample_paths(sde, 1, steps=4, **options)


def test_an_extremum_sde_is_checked():
    with pytest.raises(CaseError, match="not both together"):
        ExtremumSDE(KOU, "m", 1.0, reads="both")
    with pytest.raises(CaseError, match="one driver"):
        ExtremumSDE([KOU, KOU], "m", 1.0)
    with pytest.raises(CaseError, match="coefficient = 'x'"):
        ExtremumSDE(KOU, "x", 1.0)


def test_the_examples_in_the_docs_run():
    page = (Path(__file__).parents[2] / "docs" / "paths.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert set(montecarlo.paths.__all__) - {"Paths"} <= set(names)
