"""Every family's measure and exponent, held against each other and against independent formulas."""

import math

import mpmath as mp
import numpy as np
import pytest
from reference import beta
from scipy import integrate, stats

from levysde import (
    CGMY,
    NIG,
    Beta,
    Brownian,
    CaseError,
    Hyperexponential,
    Kou,
    Meixner,
    Meromorphic,
    Merton,
    Stable,
    VarianceGamma,
    case_from_tables,
)
from levysde.drivers.driver import FAMILIES


def around(*centres):
    return [centre + step for centre in centres for step in (-1e-3, -1e-9, 0, 1e-12, 1e-6)]


LAMBDAS = [0.01, 0.5, 1.5, 2.5, 2.99, *around(1, 2)]
INDICES = [-2.5, -1, -0.5, 0.5, 1.5, 1.98, *around(0, 1)]
DRIVERS = {
    "brownian": Brownian(mean=0.3, sigma=2),
    "merton": Merton(intensity=2, jump_mean=-0.2, jump_std=0.3, sigma=0.1),
    "merton narrow": Merton(intensity=300, jump_mean=0.7, jump_std=1e-4),
    "merton tiny": Merton(intensity=0.01, jump_mean=0, jump_std=1e-5),
    "kou": Kou(intensity=3, p_up=0.4, rate_up=10, rate_down=5, mean=-1),
    "kou down": Kou(intensity=3, p_up=0, rate_down=3),
    "kou huge": Kou(intensity=3, p_up=1, rate_up=1e-4),
    "hyperexponential": Hyperexponential(
        intensities_up=[1, 50], rates_up=[2, 300], intensities_down=[0.1, 2, 0], rates_down=[0.5, 7, 9]
    ),
    "hyperexponential up": Hyperexponential(intensities_up=[1, 2], rates_up=[3, 3]),
    **{f"beta {lam!r}": beta(lam) for lam in LAMBDAS},
    "beta down": beta(1.5, c_up=0),
    "beta up": Beta(c_up=2, alpha_up=0.05, beta_up=30, lambda_up=2.2, c_down=0),
    "beta steep": beta(1.7, alpha_up=400, beta_up=0.01),
    **{f"cgmy {y!r}": CGMY(C=0.7, G=3, M=5, Y=y) for y in INDICES},
    "cgmy down": CGMY(C=1, G=2, M=math.inf, Y=1.2),
    "cgmy up": CGMY(C=1, G=math.inf, M=0.07, Y=0.3),
    "cgmy steep": CGMY(C=1e-3, G=3e3, M=5e3, Y=0.7),
    "vg": VarianceGamma(scale=0.12, nu=0.2, theta=-0.14),
    "vg gamma": VarianceGamma(scale=0, nu=2, theta=0.5),
    "vg nearly normal": VarianceGamma(scale=0.2, nu=1e-4, theta=0.1),
    "nig": NIG(alpha=15, beta=-5, delta=0.5),
    "nig skewed": NIG(alpha=2, beta=1.98, delta=3),
    "meixner": Meixner(alpha=0.4, beta=-1.5, delta=0.35),
    "meixner skewed": Meixner(alpha=0.02, beta=3.1, delta=100),
    "meromorphic": Meromorphic(poles_up="1 + k**2", weights_up="2", poles_down="2*k", weights_down="k**0.5"),
    "meromorphic finite": Meromorphic(poles_down="1 + k", weights_down="exp(-k)"),
    "meromorphic slow": Meromorphic(poles_up="2*sqrt(k)", weights_up="1/k"),
    "meromorphic geometric": Meromorphic(poles_up="2**k", weights_up="1.5**k"),
    **{
        f"stable {alpha!r} {skew}": Stable(alpha=alpha, beta=skew, scale=0.7, mean=0.2)
        for alpha, skew in [(0.3, 0), (0.5, 1), (1, 0), (1, 0.6), (1 + 1e-9, 0), (1.5, -1), (1.95, 0.3)]
    },
}
LIGHT = [name for name, driver in DRIVERS.items() if driver.moment_order == math.inf]
HEAVY = [name for name in DRIVERS if name not in LIGHT]


def compensated(w):
    """exp(w) - 1 - w, for small w."""
    return sum(w**k / math.factorial(k) for k in range(2, 14))


def jump_unit(driver):
    return max((side.typical for side in driver.sides), default=1.0)


def test_every_shipped_family_is_in_the_suite():
    shipped = {family for family in FAMILIES.values() if family.__module__.startswith("levysde")}
    assert shipped == {type(driver) for driver in DRIVERS.values()}


@pytest.mark.parametrize("name", LIGHT)
def test_the_measure_integrates_to_the_cumulant(name):
    driver = DRIVERS[name]
    unit = min(1 / jump_unit(driver), *np.abs(driver.strip))
    for s in unit * np.array([1e-6j, 1e-3]):  # where the closed forms cancel; `mismatch` covers the rest
        total = 0
        for side in driver.sides:
            z, weight = side.rule
            total += (weight * compensated(side.sign * s * z)).sum() + s**2 / 2 * side.moment(
                2, 0, side.edges[0]
            )
        assert driver.jump_cumulant(np.array([s]))[0] == pytest.approx(total, rel=2e-8, abs=0)
    assert driver.mismatch() < 2e-8


@pytest.mark.parametrize("name", HEAVY)
def test_a_stable_measure_and_its_truncated_drift_give_the_exponent(name):
    driver, theta = DRIVERS[name], 1.7
    total = 1j * theta * driver.truncated_drift(1.0)
    for side in driver.sides:
        total += sum(
            (1j * side.sign * theta) ** k / math.factorial(k) * side.moment(k, 0, 1) for k in range(2, 22)
        )
        cosine, sine = (
            integrate.quad(side.density, 1, np.inf, weight=kind, wvar=theta)[0] for kind in ("cos", "sin")
        )
        total += cosine + 1j * side.sign * sine - side.moment(0, 1, math.inf)
    assert -driver.exponent(theta) == pytest.approx(total, rel=1e-7)


@pytest.mark.parametrize("name", [name for name in DRIVERS if DRIVERS[name].exponentials()])
def test_the_exponentials_give_the_density_and_the_exponent(name):
    driver = DRIVERS[name]
    up, down = driver.exponentials()
    for side in driver.sides:
        z = side.typical * np.geomspace(1e-6, 3, 12)
        assert (up if side.sign > 0 else down).density(z) == pytest.approx(side.density(z), rel=1e-7, abs=0)
    if name in LIGHT:
        s = 1j * np.geomspace(1e-6, 1e6, 13) / jump_unit(driver)
        assert up.cumulant(s) + down.cumulant(-s) == pytest.approx(driver.jump_cumulant(s), rel=1e-7, abs=0)


@pytest.mark.parametrize("name", DRIVERS)
def test_the_exponent_is_that_of_a_real_process(name):
    theta = np.append(0, np.geomspace(1e-9, 1e9, 37))
    values = DRIVERS[name].exponent(theta)
    assert values[0] == 0
    assert (values.real >= 0).all()
    assert DRIVERS[name].exponent(-theta) == pytest.approx(values.conj(), rel=1e-12, abs=0)


@pytest.mark.parametrize("name", DRIVERS)
def test_a_driver_survives_a_case_file(name):
    rest = {"sde": {"coefficient": 1, "horizon": 1}, "payoff": {"f": 1}, "check": {"steps": 1, "points": 0}}
    assert case_from_tables({"driver": [DRIVERS[name].to_table()], **rest}).sde.drivers == (DRIVERS[name],)


@pytest.mark.parametrize("lam", LAMBDAS)
def test_beta_against_the_beta_function_in_high_precision(lam):
    driver = beta(lam, c_down=0)
    with mp.workdps(80):
        second = 1 - mp.mpf(lam) + mp.mpf("1e-30")  # steps off the poles at 1 and 2

        def shape(s):
            return mp.beta(2 - s / mp.mpf(1.5), second) / 1.5

        slope = mp.diff(shape, 0)
        for s in (1e-4j, 2.9, -40, 3j, 1e3j, 1e7j):
            truth = complex(shape(mp.mpc(s)) - shape(mp.mpf(0)) - slope * s)
            assert driver.cumulant(s) == pytest.approx(truth, rel=1e-10, abs=0)


@pytest.mark.parametrize("y", INDICES)
def test_cgmy_against_its_textbook_form_in_high_precision(y):
    driver = CGMY(C=0.7, G=math.inf, M=5, Y=y)
    with mp.workdps(80):
        index = mp.mpf(y) + mp.mpf("1e-30")
        for s in map(mp.mpc, (1e-4j, 4.9, -40, 3j, 1e3j, 1e7j)):
            truth = 0.7 * mp.gamma(-index) * ((5 - s) ** index - 5**index + s * index * 5 ** (index - 1))
            assert driver.cumulant(complex(s)) == pytest.approx(complex(truth), rel=1e-10, abs=0)


def density_of_x1(driver, x):
    def wave(theta):
        return np.exp(-1j * theta * x - driver.exponent(theta)).real / math.pi

    return integrate.quad(wave, 0, 400, limit=400, points=[1, 10])[0]


@pytest.mark.parametrize(
    ("driver", "law"),
    [
        (Stable(alpha=1.5, beta=0.7, scale=0.5, mean=0.2), stats.levy_stable(1.5, 0.7, 0.2, 0.5)),
        (Stable(alpha=0.7, beta=-0.4, scale=2), stats.levy_stable(0.7, -0.4, 0, 2)),
        (Stable(alpha=1, beta=0.5, scale=2, mean=0.3), stats.levy_stable(1, 0.5, 0.3, 2)),
        (Stable(alpha=1, scale=0.5), stats.cauchy(0, 0.5)),
        (NIG(alpha=5, beta=-3, delta=2, mean=-1.5), stats.norminvgauss(10, -6, 0, 2)),
        (VarianceGamma(scale=0, nu=0.1, theta=1, mean=1), stats.gamma(10, 0, 0.1)),
    ],
)
def test_the_law_at_time_one_against_scipy(driver, law):
    for x in (-0.8, 0.6):
        assert density_of_x1(driver, x) == pytest.approx(law.pdf(x), abs=1e-7)


def test_the_meixner_law_against_its_known_density():
    alpha, skew, delta, x = 0.8, -1.2, 1.5, -0.3
    driver = Meixner(alpha=alpha, beta=skew, delta=delta, mean=alpha * delta * math.tan(skew / 2))
    height = (2 * math.cos(skew / 2)) ** (2 * delta) / (2 * alpha * math.pi * math.gamma(2 * delta))
    truth = height * math.exp(skew * x / alpha) * abs(mp.gamma(delta + 1j * x / alpha)) ** 2
    assert density_of_x1(driver, x) == pytest.approx(float(truth), rel=1e-8)


def test_a_meromorphic_series_can_be_a_beta_process():
    series = Meromorphic(poles_up="1.5*(k + 1)", weights_up="k / (1.5*(k + 1))")
    theta, z = np.geomspace(1e-2, 1e6, 9), np.geomspace(1e-9, 30, 9)
    assert series.exponent(theta) == pytest.approx(beta(2, c_down=0).exponent(theta), rel=1e-8)
    assert series.density(z) == pytest.approx(beta(2, c_down=0).density(z), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("name", "index", "finite_activity", "finite_variation"),
    [
        ("kou", -1, True, True),
        ("beta 0.5", -0.5, True, True),
        ("beta 1", 0, False, True),
        ("beta 2", 1, False, False),
        ("cgmy 1.98", 1.98, False, False),
        ("vg", 0, False, True),
        ("nig", 1, False, False),
        ("meixner", 1, False, False),
        ("meromorphic finite", -1, True, True),
        ("meromorphic slow", 0, False, True),
        ("stable 0.5 1", 0.5, False, True),
    ],
)
def test_the_small_jumps_are_classified(name, index, finite_activity, finite_variation):
    side = DRIVERS[name].sides[0]
    assert side.index == pytest.approx(index, abs=1e-6)
    assert math.isfinite(side.intensity) == finite_activity
    assert DRIVERS[name].finite_variation == finite_variation


def test_one_sided_drivers_have_one_side():
    for name in DRIVERS:
        if name.endswith(("up", "down")):
            assert [side.sign for side in DRIVERS[name].sides] == [1 if name.endswith("up") else -1]


@pytest.mark.parametrize("name", [name for name in DRIVERS if DRIVERS[name].strip[1] > 1])
def test_growth_sets_the_exponential_moment(name):
    driver = DRIVERS[name]
    table = {key: value for key, value in driver.to_table().items() if key not in ("family", "mean")}
    assert type(driver)(**table, growth=0.05).cumulant(1) == pytest.approx(0.05, abs=1e-11)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: beta(3.2), "lambda_up must lie between 0 and 3, not 3.2: at 3 and above"),
        (lambda: Beta(c_up=1, c_down=0), "alpha_up is missing"),
        (lambda: CGMY(C=1, G=5, M=5, Y=2), "Y must be less than 2, not 2"),
        (lambda: CGMY(C=1, G=5, M=0.9, Y=1, growth=0), "growth needs a finite E exp"),
        (lambda: Stable(alpha=1.5, growth=0), "growth needs a finite E exp"),
        (lambda: Stable(alpha=2), "for 2 use brownian"),
        (lambda: Brownian(mean=0, growth=0), "both set the drift"),
        (lambda: Brownian(sigma=-1), "sigma must be at least 0, not -1"),
        (lambda: Brownian(sigma=math.nan), "sigma must be a finite number"),
        (lambda: Brownian(sigma=1e200), "overflows"),
        (lambda: Merton(intensity=1, jump_mean=0, jump_std=50, growth=0), "overflows"),
        (lambda: NIG(alpha=1e200, beta=0, delta=1), "overflows"),
        (lambda: NIG(alpha=2, beta=2, delta=1), "beta must lie between -2 and 2"),
        (lambda: Kou(intensity=1, p_up=0.5, rate_up=2), "rate_down is missing"),
        (lambda: Hyperexponential(intensities_up=[1, 2], rates_up=[1]), "an entry for each of the 2"),
        (lambda: Meromorphic(poles_up="k"), "weights_up is missing"),
        (lambda: Meromorphic(poles_up="1/k", weights_up="1"), "positive and rise"),
        (lambda: Meromorphic(poles_up="k", weights_up="k"), "infinite variance"),
        (lambda: Meromorphic(poles_up="k", weights_up="3 - k"), "not negative"),
        (lambda: Meromorphic(poles_up="2 - 1/k", weights_up="1"), "infinite variance"),
        (lambda: Meromorphic(poles_up="k", weights_up="2 + sin(k)"), "smooth"),
        (lambda: Meromorphic(poles_up="n", weights_up="1"), "unknown name 'n'"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(CaseError, match=message):
        build()
