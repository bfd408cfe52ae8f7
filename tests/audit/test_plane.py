"""The generated problems of the series `plane`: their exact answers, against other methods."""

import numpy as np
import pytest
from scipy.stats import levy_stable

from crosscheck.audit.generated import running
from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.kinds import KINDS, SERIES
from crosscheck.audit.generated.kinds.slanted import _PROFILES, _stable_mean
from crosscheck.audit.generated.problem import generate, kind_of
from crosscheck.audit.generated.schedule import evaluated
from montecarlo.paths import sample_ends

NUMBERS = range(len(SERIES["plane"]))


@pytest.mark.parametrize("profile", _PROFILES)
def test_a_stable_mean_against_scipys_density(profile):
    """Gauss's rule on either side of the kink, after the substitution x = s/(1 - s)."""
    s, w = np.polynomial.legendre.leggauss(40)
    x, w = np.outer([-1, 1], (1 + s) / (1 - s)), 2 * w / (1 - s) ** 2
    true = (w * evaluated(profile.format("y"), 0, x) * levy_stable.pdf(x, 1.4, 0, loc=-0.7, scale=0.6)).sum()
    assert _stable_mean(profile, np.array(-0.7), np.array(0.6), 1.4) == pytest.approx(true, abs=1e-6)


@pytest.mark.parametrize("number", NUMBERS, ids=lambda number: kind_of(number, "plane"))
def test_a_mean_against_eulers_scheme(number):
    """Four standard errors give a false alarm on 6 seeds in 100,000. Euler's bias is extrapolated away."""
    model = KINDS[kind_of(number, "plane")](Draws(number), 1)
    case = model.case(limit=True)
    coarse, fine = (
        case.payoff(*sample_ends(case.sde, model.points[0], steps=n, paths=20_000, scheme="euler", seed=n))
        for n in (16, 32)
    )
    samples, true = 2 * fine - coarse, model.mean(np.array([[model.horizon]]))[0, 0]
    assert abs(samples.mean() - true) < 4 * samples.std() / np.sqrt(len(samples)) < abs(true) / 2


@pytest.mark.parametrize("number", NUMBERS)
def test_every_kind_has_two_states_and_accurate_values(number):
    problem = generate(kind_of(number, "plane"), number)
    (case,) = problem.cases
    assert case.sde.states == 2 and len(problem.truth) == case.rows
    assert problem.accuracy < 1e-6 * case.tolerance


@pytest.mark.slow
@pytest.mark.parametrize("number", NUMBERS)
def test_a_problem_of_each_kind(number):
    """A band has 2.58 standard errors or more, so 1.6 bands are missed on under 0.02% of seeds in all 4."""
    found = running.trial(kind_of(number, "plane"), number)
    assert not found.faulty and (found.montecarlo_ratio or 0) < 1.6, found
