"""Estimates against closed forms, published prices and the tables of Fourier collocation.

`assert_covers` allows 4.5 standard errors beyond the stated bias: a false alarm for one row in 150,000,
and so for under one seed in 50 over this whole file.
"""

import math

import numpy as np
import pytest
import reference
from scipy.integrate import quad
from scipy.special import gammaincc, i1e

from levysde import NIG, SDE, Beta, Brownian, Case, Kou, Merton, Stable
from montecarlo import simulate

W = Brownian(sigma=1.0)


def assert_covers(means, truth):
    assert (np.abs(means.values - truth) <= 4.5 * means.stderr + means.bias).all()


def run(case, width, **options):
    """The estimate, once it is known to fit the width."""
    result = simulate(case, width=width, threads=1, budget=2e9, **options)
    for means in filter(None, (result, result.limit)):
        assert (case.z * means.stderr + means.bias).max() <= width * (1 + 1e-12)
    return result


def at_gamma_times(case, rate):
    """E exp(rate·t_i), with axes (step, 1)."""
    return (1 - rate / case.rate) ** -np.array(case.reported_steps, dtype=float)[:, None]


def with_python_payoff(case):
    return case.replace(payoff=lambda *y: case.payoff(*y))


@pytest.mark.parametrize("name", reference.TABLES)
def test_reference_tables(name):
    assert_covers(run(reference.case(name), 0.003), reference.values(name))


@pytest.mark.parametrize("name", reference.TABLES)
def test_the_plain_chain_has_its_own_law(name):
    result = simulate(reference.case(name, paths=500_000), law="chain", threads=1)
    assert_covers(result, reference.values(name, "chain" if result.clock == "shared" else "separate"))
    assert [level.paths for level in result.levels] == [500_000]


@pytest.mark.parametrize("name", reference.PRICES)
def test_published_prices(name):
    case = reference.case(name, compare_at=[16])
    assert_covers(run(case, 2.5 * case.tolerance).limit, reference.values(name, "limit"))


def test_the_gap_of_the_chain_falls_like_one_over_n_and_is_removed():
    """For dY = Y dX with E X_1 = b, a step of the chain multiplies the mean by 1 + b/q, not 1/(1 - b/q)."""
    gaps = []
    for steps in (2, 4, 8):
        sde = SDE(Brownian(sigma=0.1, mean=0.3), "y", 1.0)
        case = Case(sde, "y", steps=steps, points=[1], compare_at=[steps])
        exact, chain = (run(case, 0.001, law=law) for law in ("exact", "chain"))
        assert_covers(exact, at_gamma_times(case, 0.3))
        assert_covers(chain, (1 + 0.3 / steps) ** steps)
        gaps.append(steps * (exact.values - chain.values).item())
    np.testing.assert_allclose(gaps, 0.3**2 * math.exp(0.3), rtol=0.2)


def test_separate_clocks_are_another_law_until_they_are_refined():
    case = reference.case("plane_two_clocks")
    plain, refined = (run(case, 0.005, law=law, clock="separate") for law in ("chain", "exact"))
    assert plain.clock == refined.clock == "separate" and run(case, 0.01).clock == "shared"
    assert_covers(plain, reference.values("plane_two_clocks", "separate"))
    assert_covers(refined, reference.values("plane_two_clocks"))


def test_five_states_share_one_clock_among_three_drivers():
    drivers = [W, Kou(intensity=2, p_up=0.4, rate_up=5, rate_down=4), NIG(alpha=4, beta=1, delta=1)]
    matrix = np.linspace(0.1, 0.8, 15).reshape(5, 3)
    case = Case(SDE(drivers, matrix.tolist(), 1.0), "cos(y1 + y5)", steps=4, points=[[0] * 5])
    exponent = sum(d.exponent(gain) for d, gain in zip(drivers, matrix[0] + matrix[4], strict=True))
    result = run(case, 0.004)
    assert result.clock == "shared" and len(result.levels) == 1
    assert_covers(result, at_gamma_times(case, -exponent).real)


@pytest.mark.parametrize(
    ("driver", "coefficient", "pull", "horizon", "start"),
    [
        (W, "0.3", 50.0, 1.0, 1.0),
        (Brownian(), "0", 1.0, 1.0, 1.0),
        (W, "sqrt(max(y, 0))", 1.0, 1.0, 0.2),
        (W, "0.02*sqrt(max(y, 0))", 2.0, 1.0, 1e-3),
        (W, "0.1*y", 0.1, 10.0, 1e4),
        (Merton(intensity=500, jump_mean=0, jump_std=0.01), "y", 100.0, 1 / 365, 100.0),
        (Beta(c_up=1, alpha_up=2, beta_up=2, lambda_up=2.5, c_down=0), "sin(y)", 1.0, 1.0, 1.0),
    ],
    ids=["stiff", "no noise", "root at zero", "tiny", "huge and long", "one day", "sign change"],
)
def test_hard_coefficients_keep_the_mean_of_a_linear_drift(driver, coefficient, pull, horizon, start):
    case = Case(SDE(driver, coefficient, horizon, f"-{pull}*y"), "y", steps=8, points=[start])
    assert_covers(run(case, 0.03 * start), start * at_gamma_times(case, -pull))


def test_a_coefficient_with_a_jump_has_an_honest_bias():
    """From 0, oscillating Brownian motion is positive with the chance a(0-)/(a(0-) + a(0+)) at all times."""
    case = Case(SDE(W, "where(y > 0, 1, 2)", 1.0), "y > 0", steps=2, points=[0], paths=200_000)
    result = simulate(case, width=0.3, threads=1)
    assert_covers(result, 2 / 3)
    assert (np.abs(result.values - 2 / 3) > 2 * result.stderr).any(), "the bias should matter here"


@pytest.mark.parametrize("python", [False, True], ids=["compiled", "numpy"])
class TestBarriers:
    def estimate(self, case, python):
        return run(with_python_payoff(case), 0.03) if python else run(case, 0.005)

    def test_one_barrier_needs_no_refinement(self, python):
        case = Case(SDE(W, -2, 1.0), 1, steps=1, points=[0, 0.9], upper=1)
        result = self.estimate(case, python)
        assert_covers(result, -np.expm1(-math.sqrt(2) * (1 - case.starts) / 2))
        assert len(result.levels) == 1

    def test_two_barriers_damp_their_first_mode(self, python):
        case = Case(SDE(W, 1, 0.25), "cos(pi*y)", steps=2, points=[0, 0.4], lower=-0.5, upper=0.5, limit=True)
        result, mode = self.estimate(case, python), np.cos(math.pi * case.starts[0])
        assert_covers(result, mode * at_gamma_times(case, -(math.pi**2) / 2))
        assert_covers(result.limit, mode * math.exp(-(math.pi**2) / 8))

    def test_a_drift_towards_the_barrier(self, python):
        """An Ornstein-Uhlenbeck process is odd about 0, so killing it there leaves E Y as it is."""
        case = Case(SDE(W, 0.5, 1.0, "-0.5*y"), "y", steps=4, points=[0.3], lower=0)
        assert_covers(
            run(with_python_payoff(case), 0.04) if python else run(case, 0.01),
            0.3 * at_gamma_times(case, -0.5),
        )

    def test_ruin_with_exponential_claims(self, python):
        """From a capital of 0, with claims of mean 1 at rate 1, the time of ruin has a Bessel density."""
        premium = 1.2
        case = Case(
            SDE(Kou(mean=premium - 1, intensity=1, p_up=0, rate_down=1), 1, 2.0),
            1,
            steps=1,
            points=[0],
            lower=0,
            limit=True,
        )

        def density(t):
            x = 2 * math.sqrt(premium) * t
            return i1e(x) * math.exp(x - (1 + premium) * t) / (t * math.sqrt(premium))

        assert_covers(self.estimate(case, python).limit, 1 - quad(density, 0, 2)[0])


@pytest.mark.parametrize("name", ["beta_sine", "merton_reverting", "plane_beta_kou"])
def test_the_numpy_engine_agrees_with_the_compiled_one_level_by_level(name):
    case = reference.case(name, steps=2, compare_at=[2], paths=20_000)
    case = case.replace(points=case.points[:1])
    ours, plain = (simulate(form, width=1, threads=1) for form in (case, with_python_payoff(case)))
    assert plain.engine == "numpy"
    for a, b in zip(ours.levels, plain.levels, strict=True):
        assert abs(a.mean - b.mean) < 4.5 * math.sqrt(a.variance / a.paths + b.variance / b.paths)


def test_every_operation_of_a_formula_compiles_to_its_value():
    payoff = (
        "tan(y)/tanh(2 + y) - cos(y)*exp(-y) + log(abs(y))^2 + sqrt(2 + y)^-3 + (2 + y)^1.5 + (2 + y)^y"
        " + where(y < 0, min(y, -0.5), max(sin(y), 0.2))"
        " + (y >= 0.5) - 2*(y <= -1) + 4*(y == 1) + 8*(y != 0.5)"
    )
    case = Case(SDE(Brownian(), 1, 1.0), payoff, steps=1, points=[-1, -0.3, 0.1, 0.5, 1], paths=2)
    np.testing.assert_allclose(simulate(case).values[0], case.payoff(*case.starts), rtol=1e-14)


@pytest.mark.parametrize("edge", [0.7, 0.95, 1.01, 1.1])
def test_the_limit_is_covered_when_drift_carries_a_digital_past_near_the_horizon(edge):
    case = Case(SDE(Brownian(mean=1), 1, 1.0), f"y > {edge}", steps=4, points=[0], paths=20_000, limit=True)
    result = simulate(case, width=10, threads=1)
    assert_covers(result, gammaincc(np.arange(1, 5), 4 * edge)[:, None])
    assert_covers(result.limit, edge < 1)


def test_a_stable_driver_with_a_bounded_payoff():
    case = Case(SDE(Stable(alpha=0.8, scale=0.5), 1, 1.0), "cos(y)", steps=4, points=[0], limit=True)
    result = run(case, 0.01)
    assert_covers(result, at_gamma_times(case, -(0.5**0.8)))
    assert_covers(result.limit, math.exp(-(0.5**0.8)))
