"""The rules that make findings, on series whose truth is known."""

import numpy as np
import pytest
from scipy.stats import linregress, t

from crosscheck.paper import judging
from crosscheck.paper.coupling import JumpPath
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import FAILS, HOLDS, SHARP, UNDECIDED, Evidence, Measurement, Series
from levysde import Merton

N = 2.0 ** np.arange(4, 10)


def sampled(y, relative=0.01):
    return Series.of("", "sampled", N, y, relative * np.abs(y))


@pytest.mark.parametrize(
    ("y", "relative", "finding"),
    [
        (1 / N, 0.01, SHARP),
        (N**-1.5, 0.01, HOLDS),
        (N**-0.5, 0.01, FAILS),
        (np.log(N) / N, 0.01, FAILS),
        (1 / N, 0.3, UNDECIDED),
        (1 / N, 0.9, UNDECIDED),
        (-1 / N, 0.01, UNDECIDED),
    ],
)
def test_a_rate_is_judged_from_both_sides(y, relative, finding):
    assert judging.rate(sampled(y, relative), -1).finding == finding


def test_a_slope_is_never_clipped():
    assert judging.rate(sampled(N**3), -1).measurements[0].value == pytest.approx(3)


def test_logarithmic_growth_is_not_level():
    assert judging.level(sampled(np.log(N))).finding == FAILS
    assert judging.level(sampled(2 - 1 / N)).finding == HOLDS


def test_a_slope_without_noise_has_students_interval():
    y = 1 / N + 3 / N**2
    fitted, line = judging.slope(Series.of("", "computed", N, y)), linregress(np.log(N), np.log(y))
    assert fitted.value == pytest.approx(line.slope)
    assert fitted.high - fitted.value == pytest.approx(t.ppf(0.995, 4) * line.stderr)


def test_a_slopes_interval_covers_the_truth():
    # At 99% coverage, more than 40 misses in 2,000 have the chance 2e-5.
    rng = np.random.default_rng(0)
    fits = [judging.slope(sampled((1 + 0.03 * rng.standard_normal(6)) / N, 0.03)) for _ in range(2000)]
    assert sum(not fit.low <= -1 <= fit.high for fit in fits) <= 40
    assert np.median([fit.high - fit.low for fit in fits]) < 0.06


@pytest.mark.parametrize(
    ("differences", "stderr", "bounds", "finding"),
    [
        ([0.001, -0.002], 0.001, 0, HOLDS),
        ([0.001, -0.006], 0.001, 0, FAILS),
        ([0.001, -0.006], 0.001, 0.003, HOLDS),
        ([0.0, 0.0], 1.0, 0, UNDECIDED),
    ],
)
def test_noise_cannot_make_an_identity_hold(differences, stderr, bounds, finding):
    assert judging.identity(differences, stderr, bounds, within=0.01, what="").finding == finding


def test_joint_evidence_is_as_weak_as_its_weakest_part():
    def joint(*findings):
        return judging.together(*(Evidence(finding, (), "") for finding in findings)).finding

    assert (joint(SHARP, HOLDS), joint(SHARP, UNDECIDED), joint(UNDECIDED, FAILS)) == (
        SHARP,
        UNDECIDED,
        FAILS,
    )


def test_a_measurement_shows_the_digits_that_it_has():
    assert str(Measurement.around("slope", -0.51234, 0.02)) == "slope: −0.512 [−0.532, −0.492]"


def test_the_labs_standard_errors_are_those_of_all_its_blocks():
    means = Lab("test", 0, 1.0, 2, None).means("", lambda n, k, rng: rng.normal(n, 2, k), [1, 500], 40_000)
    assert means.stderr[0] == pytest.approx([0.01, 0.01], rel=0.02)  # 5.6 standard errors
    assert means.values[0] == pytest.approx([1, 500], abs=0.05)


def test_the_exact_solution_is_the_limit_of_products():
    driver = Merton(mean=0.2, intensity=3, jump_mean=-0.2, jump_std=0.1, sigma=0.1)
    times = np.repeat(np.linspace(0, 1, 50_001)[:, None], 5, 1)
    path = JumpPath(driver, np.random.default_rng(0))
    x = path(times, None)
    products = np.cumprod(1 + np.diff(x, axis=0), axis=0)[999::1000]
    assert path.exponential(times[1000::1000], x[1000::1000]) == pytest.approx(products, rel=2e-3)
