"""The search spends what the accuracy asks for, and its bars cover the truth on the lean meshes."""

import numpy as np
import pytest
import reference
from scipy import stats

import rothe
from levysde import SDE, Brownian, Case, Merton, Stable
from rothe.adaptivity.estimation import fine_mesh
from rothe.fem import Mesh, Setting
from rothe.fem.visits import visits

W = Brownian(sigma=1)


def normal_call(mean, std):
    return mean * stats.norm.cdf(mean / std) + std * stats.norm.pdf(mean / std)


def integrated_variance():
    """The first state has the square-root process v as its variance, so E x² = ∫ E v dt."""
    root = "sqrt(max(y2, 0))"
    sde = SDE([W, W], [[root, 0], [f"-0.1*{root}", f"0.2*{root}"]], 0.5, drift=[0, "2*(0.04 - y2)"])
    return Case(sde, "y1^2", points=[[0, 0.06]]), 0.02 + 0.01 * -np.expm1(-1)


def test_the_cloud_finds_the_spread_under_a_random_volatility():
    case, variance = integrated_variance()
    paths, bound = visits(case.query), Setting(case.query, 1e-4).reach
    # The fixed cloud's quartiles have a standard error of 7%, and the law is not quite normal.
    assert paths.scale[0] == pytest.approx(np.sqrt(variance), rel=0.25)
    assert np.ptp(paths.box(1e-2)[0]) < 0.7 * np.ptp(bound.box(1e-2)[0])
    np.testing.assert_allclose(paths.box(1e-20), bound.box(1e-20))


def test_a_looser_accuracy_takes_fewer_unknowns():
    case, variance = integrated_variance()
    solutions = [rothe.solve(case, accuracy=accuracy) for accuracy in (1e-4, 1e-6, 1e-8)]
    for solution in solutions:
        assert abs(solution.limit.values[0] - variance) <= solution.limit.errors[0] <= solution.accuracy
    assert solutions[0].unknowns < solutions[1].unknowns < solutions[2].unknowns < 20_000


def test_a_state_without_noise_takes_a_modest_mesh():
    """Langevin's equation: the position is normal, with the variance t + 2(e^-t - 1) - (e^-2t - 1)/2."""
    case = Case(SDE(W, [[0], [1]], 1, drift=["y2", "-y2"]), "max(y1, 0)", points=[[0.2, -0.1]])
    exact = normal_call(0.2 + 0.1 * np.expm1(-1), np.sqrt(1 + 2 * np.expm1(-1) - np.expm1(-2) / 2))
    solution = rothe.solve(case, accuracy=1e-4)
    assert abs(solution.limit.values[0] - exact) <= solution.limit.errors[0] <= 1e-4
    assert solution.unknowns < 10_000


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-4])
def test_the_bar_covers_a_point_on_a_slanted_kink(accuracy):
    """After one exponential time of mean 1/8, y1 - y2 has a Laplace law of variance 0.08/8."""
    sde = SDE([W, W], [[0.3, 0], [0.1, 0.2]], 1)
    solution = rothe.solve(
        Case(sde, "max(y1 - y2, 0)", steps=8, compare_at=[1], points=[[0, 0]]), accuracy=accuracy
    )
    assert abs(solution.values[0, 0] - np.sqrt(0.01 / 2) / 2) <= solution.errors[0, 0] <= accuracy


@pytest.mark.parametrize(
    ("driver", "barrier", "parts"),
    [
        (Merton(sigma=0.2, intensity=1, jump_mean=0, jump_std=0.2), {}, 1),
        (Stable(alpha=1.5), {}, 2),
        (W, {"lower": -1}, 2),
    ],
)
def test_only_a_solution_that_may_be_singular_is_bisected(driver, barrier, parts):
    case = Case(SDE(driver, 1, 1), "min(abs(y), 1)", steps=4, points=[0.1], **barrier)
    mesh = Mesh.first(setting := Setting(case.query, 1e-4))
    assert len(fine_mesh(setting, mesh).edges[0]) - 1 == parts * (len(mesh.edges[0]) - 1)


def test_the_search_stops_soon_at_rounding():
    solution = rothe.solve(reference.case("beta_sine"), accuracy=1e-15)
    assert not solution.reached
    assert len(solution.history) <= 5
    assert solution.errors.max() < 1e-11
    np.testing.assert_allclose(solution.values, reference.values("beta_sine"), atol=1e-11, rtol=0)
