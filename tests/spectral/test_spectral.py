import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference as known
from scipy import integrate, stats

from crosscheck.spectral import NotConverged, limit, reference
from crosscheck.spectral.refinement import Allowance
from levysde import SDE, Brownian, Case, CaseError, Kou, Merton, Stable
from levysde.model.terms import Drift, Term

LAWS = [
    (name, law)
    for name in known.TABLES
    for law in ("rothe", "chain", "separate", "fixed")
    if law in known.EXPECTED[name] and name != "plane_beta_kou"
]


def covers(found, truth, *, below, slack=0.0):
    assert found.values.shape == found.errors.shape == np.shape(truth)
    assert (np.abs(found.values - truth) <= found.errors + slack).all()
    assert found.errors.max() <= below


@pytest.mark.parametrize(("name", "law"), LAWS)
def test_reference_tables(name, law):
    found = reference(known.case(name), law)
    below = 2e-5 if name.startswith("plane") else 2e-7
    covers(found, known.values(name, law), below=below, slack=known.EXPECTED[name]["accuracy"])


def test_two_states_with_jumps():
    found = reference(known.case("plane_beta_kou", tolerance=0.02), effort=2)
    covers(found, known.values("plane_beta_kou"), below=5e-3)


@pytest.mark.parametrize("name", [name for name in known.PRICES if name != "price_bs_barrier"])
def test_published_prices(name):
    case = known.case(name)
    found = limit(case, effort=5)
    covers(found, known.values(name, "limit"), below=case.tolerance / 4, slack=1e-6)


def test_a_digital_at_exponential_times_follows_the_laplace_law():
    case = Case(SDE(Brownian(sigma=1), "1", 1), "y > 0.3", steps=4, points=[0, 1], compare_at=[1])
    rate = math.sqrt(8)
    covers(reference(case), [[math.exp(-0.3 * rate) / 2, 1 - math.exp(-0.7 * rate) / 2]], below=1e-6)


def test_growth_in_both_directions():
    driver = Kou(sigma=0.3, intensity=2, p_up=0.3, rate_up=1.5, rate_down=3)
    case = Case(SDE(driver, "1", 1), "exp(y) + exp(-2*y)", steps=16, points=[0], tolerance=0.01)
    factors = 16 / (16 - driver.cumulant([1, -2]).real)
    covers(reference(case), (factors ** np.arange(1, 17)[:, None]).sum(1, keepdims=True), below=1e-6)


@pytest.mark.parametrize("law", ["fixed", "chain", "separate"])
def test_the_second_moment_of_an_ornstein_uhlenbeck_process(law):
    case = Case(SDE(Brownian(sigma=0.5), "1", 1, drift="-y"), "y**2", steps=8, points=[1.0])
    steps, h = np.arange(1, 9)[:, None], 1 / 8
    factor = 1 - 2 * h + 2 * h**2  # E (1 - τ)² for an exponential τ of mean h
    if law == "fixed":
        truth = 0.125 + 0.875 * np.exp(-2 * h * steps)
    else:
        truth = factor**steps + 0.25 * h * (1 - factor**steps) / (1 - factor)
    covers(reference(case, law), truth, below=1e-5)


def test_power_tails_converge_slowly_but_honestly():
    case = Case(SDE(Stable(alpha=1), "1", 1), "y > 1", steps=2, points=[0], tolerance=0.01)
    covers(limit(case, effort=1), [0.25], below=0.0025)


def test_a_rare_far_jump_does_not_wrap_around():
    driver = Merton(sigma=0.1, intensity=1e-3, jump_mean=20, jump_std=0.1, mean=0.02)
    case = Case(SDE(driver, "1", 1), "y > 10", steps=2, points=[0], tolerance=1e-4)
    covers(limit(case), [-math.expm1(-1e-3)], below=1e-7)


def test_a_payoff_that_is_flat_near_the_points_is_not_taken_for_certain():
    case = Case(SDE(Brownian(sigma=1), "1", 1), "y > 5", steps=1000, points=[0], tolerance=0.01)
    covers(limit(case, accuracy=1e-3), [stats.norm.sf(5)], below=1e-3)


def test_python_functions_and_geometric_noise():
    sde = SDE(Brownian(sigma=0.2), lambda y: y, 1)
    case = Case(sde, lambda y: np.exp(-((y - 1) ** 2) * 10), steps=8, points=[1])
    truth, _ = integrate.quad(
        lambda w: math.exp(-10 * math.expm1(0.2 * w - 0.02) ** 2) * stats.norm.pdf(w), -9, 9, epsabs=1e-13
    )
    covers(limit(case), [truth], below=1e-6)


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (known.case("price_bs_barrier"), "barrier"),
        (Case(SDE(Brownian(sigma=1), [[1], [1], [1]], 1), "y1", steps=2, points=[[0, 0, 0]]), "not 3"),
        (Case(SDE(Stable(alpha=0.3), "2 + sin(y)", 1), "y > 1", steps=2, points=[0]), "its error is still"),
        (known.case("beta_sine", steps=100_000, compare_at=[100_000]), "too many steps"),
    ],
)
def test_it_says_why_it_has_no_opinion(case, reason):
    with pytest.raises(NotConverged, match=reason):
        reference(case, effort=0.5)


def test_it_gives_up_early_on_a_hopeless_trend():
    case = Case(SDE(Brownian(sigma=1), "y**2", 1), "y", steps=4, points=[1])  # a strict local martingale
    effort = Allowance(100)
    with pytest.raises(NotConverged, match="its error"):
        reference(case, effort=effort)
    assert effort.left > 96


def test_calls_share_one_effort():
    case, effort = known.case("price_cev_call"), Allowance(1.5, polish=1)
    assert reference(case, effort=effort).errors.max() <= case.tolerance / 4
    assert 0.5 <= (left := effort.left) < 1.5
    covers(
        limit(case, effort=effort),
        known.values("price_cev_call", "limit"),
        below=case.tolerance / 4,
        slack=1e-6,
    )
    assert 0 <= effort.left < left


def test_an_unknown_law_is_refused():
    with pytest.raises(CaseError, match="law must be one of"):
        reference(known.case("beta_sine"), "exact")


def test_the_example_in_the_docs():
    page = (Path(__file__).parents[2] / "docs" / "spectral.md").read_text(encoding="utf-8")
    names = {}
    exec(page.split("```python\n")[1].split("```")[0], names)
    assert names["chain"].values.shape == (16, 2)


def test_tails_whose_errors_cancel_at_one_period_do_not_fool_the_estimate():
    sde = SDE(Stable(alpha=0.6, beta=0.5, scale=0.3), "1 + 0.5*tanh(y)", 1)
    case = Case(sde, "tanh(y)", steps=8, points=[0], compare_at=[8], tolerance=0.03)
    with pytest.raises(NotConverged, match="too far for its period"):
        reference(case, effort=0.7)


def test_a_step_in_the_coefficient_against_skew_brownian_motion():
    case = Case(SDE(Brownian(sigma=1), "1 + (y > 0)", 1), "y > 0", steps=8, points=[0], tolerance=0.4)
    covers(reference(case, effort=1), np.full((8, 1), 1 / 3), below=0.1)  # 1/(1 + 2), at all times


def test_a_period_that_would_overflow_the_payoff_ends_the_search():
    driver = Stable(alpha=1.5, beta=-1, scale=0.2, growth=0)
    case = Case(SDE(driver, "1", 1), "max(exp(y), 0)", steps=8, points=[0], tolerance=0.01)
    covers(limit(case, effort=2), [1.0], below=2e-3)


def test_a_term_that_it_does_not_know_is_declined_by_name():
    rules = {name: getattr(Drift, name) for name in Term.__abstractmethods__}
    case = Case(SDE(Brownian(sigma=1), 1, 1), "cos(y)", steps=1, points=[0], tolerance=0.01)
    problem, (noise,) = case.query.problem, case.query.dynamics.terms
    dynamics = replace(problem.dynamics, terms=(noise, type("Event", (Term,), rules)(noise.column)))
    vars(case)["query"] = replace(case.query, problem=replace(problem, dynamics=dynamics))
    with pytest.raises(CaseError, match="spectral reference cannot treat a term of the kind Event"):
        reference(case)
