"""Monte Carlo's own generator and its piecewise polynomials, against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import beta
from scipy import stats
from scipy.integrate import quad
from scipy.special import gamma

from levysde import CGMY, NIG, SDE, Brownian, Case, Driver, Jump, Kou, Meixner, Merton, Stable, VarianceGamma
from montecarlo.guide.generator import Generator
from montecarlo.guide.pieces import Pieces, grid


def problem(sde, **claim):
    return Case(sde, "0", points=[[0.1] * sde.states], **claim).query.problem


@dataclass(frozen=True, kw_only=True)
class Uniform(Driver):
    """Jumps that are uniform on (-1, 2), known only by their density."""

    family = "uniform for the guide"
    strip = (-np.inf, np.inf)

    def density(self, z):
        return 1.0 * ((z > -1) & (z < 2))

    def jump_cumulant(self, s):
        safe = np.where(np.abs(s) < 1e-3, 1, s)
        exact = (np.exp(2 * safe) - np.exp(-safe)) / safe - 3 - 1.5 * safe
        return np.where(np.abs(s) < 1e-3, 1.5 * s**2 + 0.625 * s**3, exact)

    def landmarks(self):
        return (-1, 2)


DRIVERS = {
    "brownian": Brownian(mean=0.3, sigma=2),
    "merton": Merton(intensity=2, jump_mean=-0.2, jump_std=0.3, sigma=0.1),
    "merton narrow": Merton(intensity=30, jump_mean=0.7, jump_std=1e-4),
    "kou": Kou(intensity=3, p_up=0.4, rate_up=10, rate_down=5, mean=-1),
    **{f"beta {lam}": beta(lam, mean=0.1) for lam in (0.5, 1, 2, 2.9)},
    **{f"cgmy {y}": CGMY(C=0.7, G=3, M=5, Y=y) for y in (-2.5, 0.5, 1, 1.9)},
    "vg": VarianceGamma(scale=0.5, nu=0.2, theta=-0.14),
    "nig": NIG(alpha=4, beta=-1, delta=0.5),
    "meixner": Meixner(alpha=0.4, beta=-1.5, delta=0.35),
    "a density": Uniform(mean=0.2),
}
NO_BARRIER = np.zeros((2, 2), dtype=bool)


def pieces(function, *edges):
    return Pieces.through(edges, function(*grid(edges))[..., None])


@pytest.mark.parametrize("name", DRIVERS)
def test_a_wave_is_multiplied_by_the_exponent(name):
    """A exp(iy) = (i·drift - Ψ(a(y))) exp(iy), also where the coefficient is 0 or negative."""
    sde, y = SDE(DRIVERS[name], "sin(y)", 1, drift="0.5*y"), np.array([0, -1.3, 0.4, 2.01])
    g = pieces(np.cos, np.linspace(-30.02, 30, 400))
    truth = ((0.5j * y - DRIVERS[name].exponent(np.sin(y))) * np.exp(1j * y)).real
    found = Generator(problem(sde), NO_BARRIER, 1e-14, 1)(g, y[None])[:, 0]
    assert found == pytest.approx(truth, abs=2e-8 * max(1, np.abs(truth).max()))


def test_slanted_rays_in_the_plane():
    drivers = [DRIVERS["nig"], Kou(sigma=0.5, intensity=2, p_up=0.4, rate_up=5, rate_down=4)]
    sde = SDE(drivers, [["1 + 0.3*sin(y2)", "0.3"], ["-0.4", "y1"]], 1)
    edges, y = np.linspace(-12, 12, 50), np.array([[0.1, -1.2, 0], [0.7, 0.3, 0.1]])
    g = pieces(lambda y1, y2: np.cos(y1 - y2 / 2), edges, edges)
    gains = sde.dynamics.coefficient_at(y)
    rate = sum(driver.exponent(gains[0, j] - gains[1, j] / 2) for j, driver in enumerate(drivers))
    truth = (-rate * np.exp(1j * (y[0] - y[1] / 2))).real
    assert Generator(problem(sde), NO_BARRIER, 1e-14, 2)(g, y)[:, 0] == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
def test_the_mean_exit_time_of_a_stable_process(alpha):
    """Getoor's formula: (1 - y²)^(α/2) / Γ(1 + α) inside (-1, 1), and 0 outside, has A g = -1."""
    half = 1 - 1.5 ** -np.arange(70.0)
    g = pieces(lambda y: (1 - y * y) ** (alpha / 2) / gamma(1 + alpha), np.union1d([-1, 1], [*-half, *half]))
    generator = Generator(problem(SDE(Stable(alpha=alpha), "1", 1)), ~NO_BARRIER, 1e-14, 1)
    assert generator(g, np.array([[0.1, -0.6, 0.93]]))[:, 0] == pytest.approx(-1, abs=1e-5)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 2))
def test_any_pieces_get_a_continuous_gradient_and_zero_on_a_pinned_end(seed, states):
    rng = np.random.default_rng(seed)
    edges = [np.append(0, rng.uniform(0.1, 1, 4).cumsum()) for _ in range(states)]
    rough = Pieces.through(edges, rng.normal(size=(*grid(edges).shape[1:], 2)))
    g = rough.smoothed(np.array([[True, False], [False, False]]))
    for axis in range(states):
        y = np.array([rng.uniform(0, vertices[-1], 3) for vertices in edges])
        y[axis] = edges[axis][1:-1]
        before = y.copy()
        before[axis] = np.nextafter(y[axis], -1)
        for derivative in ((), *((k,) for k in range(states))):
            assert g(y, *derivative) == pytest.approx(g(before, *derivative), abs=1e-7)
    y[0] = 0
    assert g(y) == pytest.approx(0, abs=1e-9)


def test_smoothing_leaves_a_smooth_function_alone():
    edges = np.array([-1, -0.9, 0, 0.01, 2])
    g, y = pieces(lambda y: y**7 - y, edges).smoothed(NO_BARRIER), np.linspace(-1, 2, 50)
    assert g(y[None], 0, 0)[:, 0] == pytest.approx(42 * y**5, abs=1e-5)


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ({"law": "normal", "mean": 0.2, "std": 0.6}, stats.norm(0.2, 0.6)),
        ({"law": "gamma", "shape": 0.5, "scale": 0.8}, stats.gamma(0.5, scale=0.8)),
        ({"law": "gamma", "shape": 30, "scale": 0.02}, stats.gamma(30, scale=0.02)),
        ({"law": "weibull", "shape": 1.7, "scale": 0.8}, stats.weibull_min(1.7, scale=0.8)),
        ({"law": "pareto", "shape": 1.2, "scale": 0.3}, stats.pareto(1.2, scale=0.3)),
        (stats.beta(2, 3), stats.beta(2, 3)),
    ],
)
def test_an_event_with_a_capped_and_curved_move_beside_a_barrier(table, law):
    """Against adaptive quadrature over the quantiles. The rebate has a kink, and jumps at the barrier."""
    jump = Jump("1 + y^2", "s*min(z^2, 3)", {"z": table, "s": {"law": "discrete", "values": [-1, 0.2]}})
    claim = {"lower": -1, "rebate": "min(-y, 1.5)", "discount": "y", "running": "y^3"}
    g, y = pieces(np.cos, np.linspace(-1, 3, 17)), np.array([-0.9, 0.3])
    generator = Generator(problem(SDE(horizon=1, jumps=jump), **claim), np.array([[True, False]]), 1e-14, 1)

    def paid(chance, x):
        landed = x + np.array([-1, 0.2]) * min(law.ppf(chance) ** 2, 3)
        return np.where(landed <= -1, np.minimum(-landed, 1.5), np.cos(landed)).mean()

    for x, found in zip(y, generator(g, y[None])[:, 0], strict=True):
        breaks = law.cdf(np.outer([-1, 1], np.sqrt([x + 1, x + 1.5, 3]))).ravel()
        mean = quad(paid, 0, 1, (x,), points=breaks[(breaks > 0) & (breaks < 1)], epsabs=1e-9)[0]
        assert found == pytest.approx((1 + x * x) * (mean - np.cos(x)) - x * np.cos(x) + x**3, abs=1e-7)
