"""Boundaries where the noise dies or the drift has a pole, against the laws of Bessel processes.

Monte Carlo gets 4.5 standard errors beyond its stated bias: a false alarm for under one seed in 1,000 here.
"""

import math

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.special import gammainc, gammaincc
from scipy.stats import gamma

import montecarlo
import rothe
from levysde import SDE, Brownian, Case, CaseError, Kou, Stable
from montecarlo.chain.boundaries import boundaries

W = Brownian(sigma=1.0)


def problem(driver, a, drift, f, points, **more):
    return Case(SDE(driver, a, 1.0, drift), f, steps=2, points=points, **more)


def at_gamma_times(value):
    steps = np.array([[1], [2]])
    return quad_vec(lambda t: value(t) * gamma.pdf(t, steps, scale=0.5), 0, np.inf, epsabs=1e-11)[0]


def survival(ratio, distances):
    """Of dY = (ratio/2) dt + √Y dW, which has that Feller ratio, until it reaches 0."""
    return at_gamma_times(lambda t: gammainc(1 - ratio, 2 * np.array(distances) / t))


def both_cover(case, truth, width=0.08):
    solution = rothe.solve(case, accuracy=1e-6, threads=1)
    assert solution.reached, solution.notes
    assert (np.abs(solution.values - truth) <= solution.errors + 1e-10).all()
    estimate = montecarlo.simulate(case, width=width, budget=2e9, threads=1)
    assert (case.z * estimate.stderr + estimate.bias <= width).all(), estimate.notes
    assert (np.abs(estimate.values - truth) <= 4.5 * estimate.stderr + estimate.bias + 1e-10).all()


@pytest.mark.parametrize("ratio", [0, 0.5, pytest.param(0.8, marks=pytest.mark.slow)])
def test_a_root_that_is_reached(ratio):
    points = [0, 1e-5, 0.3]
    both_cover(problem(W, "sqrt(max(y, 0))", ratio / 2, 1, points, lower=0), survival(ratio, points))


@pytest.mark.parametrize("ratio", [0.95, 0.999])
def test_a_root_that_is_only_just_reached(ratio):
    case = problem(W, "sqrt(max(y, 0))", ratio / 2, 1, [0.01], lower=0)
    solution = rothe.solve(case, accuracy=1e-6, threads=1)
    assert solution.reached and (np.abs(solution.values - survival(ratio, [0.01])) <= solution.errors).all()


def test_a_root_at_an_upper_barrier_that_is_not_zero():
    case = problem(W, "sqrt(max(3 - y, 0))", -0.35, 1, [2.8], upper=3)
    both_cover(case, survival(0.7, [0.2]))


@pytest.mark.parametrize("ratio", [1, 1.05, 3])
def test_a_root_that_is_not_reached_even_from_the_barrier_itself(ratio):
    case = problem(W, "sqrt(y)", ratio / 2, "1 + y", [0, 0.3], lower=0)
    both_cover(case, 1 + case.starts + ratio / 2 * np.array([[0.5], [1]]))


def test_a_bessel_process_that_reaches_its_pole():
    """Its square, over 4, is the square-root process with half its dimension as the Feller ratio."""
    both_cover(problem(W, 1, "0.2/y", 1, [0.7], lower=0), survival(0.7, [0.7**2 / 4]))


def test_a_bessel_process_that_is_reflected_at_its_pole():
    both_cover(problem(W, 1, "0.2/y", "y^2", [0.7]), 0.49 + 1.4 * np.array([[0.5], [1]]))


def test_a_drift_alone_reaches_its_root():
    """dY = -√Y dt arrives at 0 at the time 2√Y."""
    case = problem(Brownian(), 0, "-sqrt(max(y, 0))", 1, [0.16], lower=0)
    both_cover(case, 1 - gammaincc([[1], [2]], 2 * 0.8))


def test_a_path_that_rests_on_a_barrier_is_stopped_and_its_neighbour_never_is():
    both_cover(problem(W, "0.3*y", 0, 1, [0, 1], lower=0), [0, 1])


@pytest.mark.slow
def test_jumps_cross_a_barrier_that_the_diffusion_cannot_reach():
    """The jumps are so long that the first one kills, to within 1e-4."""
    jumps = Kou(intensity=0.5, p_up=0, rate_down=1, mean=-0.5)
    case = problem([W, jumps], ["sqrt(max(y, 0))", 1e4], 0.55, 1, [0.1], lower=0)
    estimate = montecarlo.simulate(case, width=0.1)
    assert (
        np.abs(estimate.values - 0.8 ** np.array([[1], [2]])) <= 4.5 * estimate.stderr + estimate.bias
    ).all()
    assert estimate.bias.max() < 0.1


def test_opposite_drifts_do_not_kill_a_path_that_starts_on_the_barrier():
    """The premium is 1.2 however it is split, so E exp(-q·ruin) = 1 - R, where κ(-R) = q."""
    claims = Kou(intensity=1, p_up=0, rate_down=1, mean=-1.5)
    case = Case(SDE(claims, 1, 10, "1.7 + 0*y"), 1, steps=1, points=[0], lower=0)
    both_cover(case, max(np.roots([1.2, 1 + 0.1 - 1.2, -0.1])), width=0.03)


def test_a_stable_branching_process_dies_out():
    """With κ(-s) = c s^α it is extinct at the time t with the chance exp(-y (c (α - 1) t)^(-1/(α - 1)))."""
    driver = Stable(alpha=1.5, beta=1, scale=0.5)
    c = driver.cumulant(-1.0).real
    case = problem(driver, "max(y, 0)^(2/3)", 0, 1, [0.05], lower=0)
    both_cover(case, at_gamma_times(lambda t: -np.expm1(-0.05 / (c * t / 2) ** 2)))


def test_absorption_from_both_sides():
    case = problem(W, "sqrt(abs(y))", 0, "(y > 0) + 2*(y < 0)", [-0.2, 0.2])
    estimate = montecarlo.simulate(case, width=0.1, threads=1)
    truth = survival(0, [0.2, 0.2]) * [2, 1]
    assert (np.abs(estimate.values - truth) <= 4.5 * estimate.stderr + estimate.bias).all()


def test_a_root_that_the_chain_cannot_be_kept_to_has_no_finite_bar():
    """Jumps cross 0, so steps must be let through, and between jumps they miss the absorption."""
    case = problem(
        Kou(sigma=1, intensity=1, p_up=0.5, rate_up=3, rate_down=3), "sqrt(abs(y))", 0, "y > 0", [0.2]
    )
    estimate = montecarlo.simulate(case, threads=1)
    assert (estimate.bias == math.inf).all() and estimate.needed is None
    assert "converge at no order at y = 0" in estimate.notes[0]


@pytest.mark.parametrize("ratio", [0.1, 0.3])
def test_the_order_at_a_reflecting_root_follows_the_payoff(ratio):
    def order(f):
        (boundary,) = boundaries(problem(W, "sqrt(max(y, 0))", ratio / 2, f, [0.1]).query)
        return boundary.order

    assert order("exp(-y)") == 1
    assert order("y > 1e-7") == pytest.approx(ratio, abs=0.01)


def test_rothe_refuses_a_payoff_that_jumps_where_paths_linger():
    with pytest.raises(CaseError, match="jumps at y = 0, where paths spend a positive time"):
        rothe.solve(problem(W, "max(y, 0)^0.25", "0.3 - y", "y > 0", [0.1]))


def test_a_pole_that_draws_paths_in_is_refused_by_name():
    case = problem(W, 1, "-1/y", "cos(y)", [0.5])
    for side in (rothe.solve, montecarlo.simulate):
        with pytest.raises(CaseError, match=r"sde.drift = '-1/y' is infinite at y = 0.*barrier"):
            side(case)


def test_the_domain_widens_towards_a_pole_of_the_payoff_but_not_onto_it():
    """For logistic growth, the mean m of 1/Y solves m' = 1 - (1 - σ²)m."""
    sigma, horizon, start = 0.138, 7.34, 0.0748
    sde = SDE(W, f"{sigma}*y", horizon, "y*(1 - y)")
    case = Case(sde, "1/y", steps=2, points=[start], compare_at=[2], limit=True)
    level, solution = 1 / (1 - sigma**2), rothe.solve(case, accuracy=3e-4, threads=1)
    assert solution.reached, solution.notes
    decay = (1 + horizon / (2 * level)) ** -2
    assert (np.abs(solution.values - level - (1 / start - level) * decay) <= solution.errors).all()


def test_the_first_domain_stops_short_of_a_pole_that_is_not_at_zero():
    """For logistic growth Z = 5 - Y, the mean of 1/Z solves m' = r - (r - σ²) m."""
    case = problem(W, "2.5*(y - 5)", "20*(y - 5)*(y - 4)", "1/(5 - y)", [4.6])
    solution = rothe.solve(case, accuracy=1e-4, threads=1)
    truth = at_gamma_times(lambda t: 20 / 13.75 + (2.5 - 20 / 13.75) * np.exp(-13.75 * t))
    assert solution.reached and (np.abs(solution.values - truth) <= solution.errors).all()
