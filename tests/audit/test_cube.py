"""The generated problems in three states."""

import numpy as np
import pytest

from crosscheck.audit.calibration import true_table
from crosscheck.audit.generated import running
from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.kinds import KINDS, SERIES
from crosscheck.audit.generated.problem import generate, kind_of
from levysde import SDE, Brownian, Case
from montecarlo.paths import sample_ends


@pytest.mark.parametrize(("kind", "number"), [("cube_langevin", 1), ("cube_average", 2)])
def test_a_chains_mean_against_eulers_scheme(kind, number):
    """Four standard errors give a false alarm on 6 seeds in 100,000. Euler's bias is extrapolated away."""
    model = KINDS[kind](Draws(number), 1)
    case = model.case(limit=True)
    coarse, fine = (
        case.payoff(
            *sample_ends(case.sde, model.points[0], steps=steps, paths=20_000, scheme="euler", seed=steps)
        )
        for steps in (16, 32)
    )
    samples, true = 2 * fine - coarse, model.mean(np.array([[model.horizon]]))[0, 0]
    assert abs(samples.mean() - true) < 4 * samples.std() / np.sqrt(len(samples)) < abs(true) / 4


def test_every_kind_has_three_states_and_accurate_values():
    for number in range(len(SERIES["cube"])):
        problem = generate(kind_of(number, "cube"), number)
        (case,) = problem.cases
        assert case.sde.states == 3 and len(problem.truth) == case.rows
        assert problem.accuracy < 1e-6 * case.tolerance


@pytest.mark.slow
def test_a_calibration_finds_true_values_in_three_states():
    """One step of length 1 divides the wave by 1 + 3·0.3²/2."""
    sde = SDE([Brownian(sigma=0.3)] * 3, np.eye(3).tolist(), 1)
    truth = true_table(Case(sde, "cos(y1 + y2 + y3)", steps=1, points=[[0, 0, 0]], tolerance=0.2))
    assert abs(truth.values - 1 / 1.135) <= truth.error <= 0.004


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(SERIES["cube"])))
def test_a_problem_of_each_kind(number):
    """A band has 2.58 standard errors or more, so 1.6 bands are missed on under 0.02% of seeds in all 4."""
    found = running.trial(kind_of(number, "cube"), number)
    assert not found.faulty and (found.montecarlo_ratio or 0) < 1.6, found
