"""The generated problems' answers, checked without either solver."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import hyp1f1

from crosscheck import spectral
from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import FAMILIES, WIENER, random_driver, sped_up
from crosscheck.audit.generated.kinds import KINDS, SERIES
from crosscheck.audit.generated.kinds.transformed import _kummer
from crosscheck.audit.generated.model import Model, Units
from crosscheck.audit.generated.problem import generate, kind_of
from crosscheck.audit.generated.quadrature import at_gamma_times, integral_to

FIRST_SERIES = [kind.__name__ for kind in SERIES["generated"]]
ONE_STATE = [kind for kind in FIRST_SERIES if not kind.startswith("twin") and kind != "rotation"]
STENCIL = np.arange(-3, 4)


def model_at(kind, number, points):
    """The same problem from other points, which are given before any change of variable."""

    class Moved(Draws):
        def several(self, draw):
            super().several(draw)
            return list(points)

    return KINDS[kind](Moved(number), 4)


def derivatives(x, values):
    """The first two derivatives at the middle of a stencil."""
    width = x[-1] - x[0]
    polynomial = np.polynomial.polynomial.polyfit((x - x[3]) / width, values, len(x) - 1)
    return polynomial[1] / width, 2 * polynomial[2] / width**2


def jump_term(kind, number, driver, a, x, t, value, slope):
    """∫ u(x + az) - u(x) - az u'(x) against the density of a compound Poisson driver."""
    edges = np.union1d(np.linspace(-20, 20, 401), [max(-x / a, -20)])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (1 + nodes)).ravel()
    mass = (half * weights).ravel() * driver.density(z)
    z, mass = z[mass > 0], mass[mass > 0]
    model = model_at(kind, number, x + a * z)
    landed = np.where(x + a * z > (-np.inf if model.lower is None else model.lower), model.mean(t)[0], 0)
    return mass @ (landed - value - a * z * slope)


@pytest.mark.parametrize("kind", ONE_STATE)
def test_an_answer_solves_the_backward_equation_of_its_case(kind):
    """∂u/∂t = A u and u(0) = f, with A and f read from the formulas that the solvers get."""
    centre, spacing = (0.02, 2e-4) if kind == "window" else (0.6, 4e-3)
    checked = 0
    for number in range(32):
        model = model_at(kind, number, centre + spacing * STENCIL)
        if not all(driver.family in ("brownian", "merton", "kou") for driver in model.drivers):
            continue  # the answers use no more of any driver than its cumulant
        case, t = model.case(steps=1), np.array([[0.98 * model.horizon]])
        x, u = case.starts, model.mean(t)[0]
        slope, curvature = derivatives(x[0], u)
        generator = case.sde.drift_at(x)[0, 3] * slope
        for driver, a in zip(model.drivers, case.sde.coefficient_at(x)[0, :, 3], strict=True):
            generator += a * driver.b * slope + (a * driver.sigma) ** 2 / 2 * curvature
            if driver.family != "brownian":
                generator += jump_term(kind, number, driver, a, x[0, 3], t, u[3], slope)
        times = t[0] + 2e-4 * STENCIL
        rate, _ = derivatives(times, model.mean(times[:, None])[:, 3])
        assert rate == pytest.approx(generator, rel=1e-6, abs=1e-7), number
        assert model.mean(np.array([[1e-12]]))[0] == pytest.approx(case.killed_payoff(x), abs=1e-8), number
        checked += 1
    assert checked >= 3


@pytest.mark.parametrize("kind", ["brownian_passage", "cir_killed", "cev_killed", "absorbed"])
def test_an_answer_vanishes_at_a_boundary_unless_it_cannot_be_reached(kind):
    for number in range(16):
        model = model_at(kind, number, [1e-200])
        values = model.mean(np.array([[0.1], [1.0]]))
        assert np.abs(values).max() < 1e-9 or (kind.endswith("killed") and (values == 1).all())


def test_passage_vanishes_at_the_upper_barrier_even_late():
    models = [(number, model_at("brownian_passage", number, [1])) for number in range(30)]
    widths = [(number, model.upper) for number, model in models if model.upper and not model.drift]
    assert widths
    for number, width in widths:
        model = model_at("brownian_passage", number, [width])
        assert np.abs(model.mean(np.array([[0.1], [3], [60]]))).max() < 1e-12


def test_rotation_against_the_matrix_exponential():
    for number in range(6):
        model = KINDS["rotation"](Draws(number), 4)
        case = model.case(steps=1)
        end = expm(model.horizon * case.sde.drift_at(np.eye(2))) @ case.starts
        # The noise is isotropic and the payoff harmonic, so the mean is the payoff at the mean state.
        assert model.mean(np.array([[model.horizon]]))[0] == pytest.approx(case.killed_payoff(end))


def test_kummers_series_against_scipy():
    z = np.array([501.0, 900.0])
    for b in (4.5, 7.0, 21.9):
        assert _kummer(b, z) == pytest.approx(hyp1f1(1, b, -z), rel=1e-13, abs=0)


@pytest.mark.parametrize("exponent", [0.5, -3, -0.01 + 190j])
def test_gamma_times_against_the_laplace_transform(exponent):
    values, _ = at_gamma_times(lambda t: np.exp(exponent * t).real, 1, [1, 16], 0.01)
    assert values[:, 0] == pytest.approx(((1 - exponent) ** -np.array([1.0, 16])).real, rel=1e-12, abs=1e-13)


def test_gamma_times_find_a_narrow_peak_and_resolve_a_root():
    peak, _ = at_gamma_times(lambda t: stats.norm.pdf(t, 1.1, 0.003), 1, [1], 0.003)
    assert peak[0, 0] == pytest.approx(math.exp(-1.1 + 0.003**2 / 2), abs=1e-12)
    root, _ = at_gamma_times(np.sqrt, 1, [1], math.inf)
    assert root[0, 0] == pytest.approx(math.gamma(1.5), abs=1e-12)


def test_running_integrals():
    times = np.array([[1e-9], [0.3], [400.0]])
    assert integral_to(times, lambda s: np.exp(-10 * s)) == pytest.approx(
        -np.expm1(-10 * times) / 10, rel=1e-13
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_faster_clock_multiplies_the_exponent(family):
    driver, theta = random_driver(Draws(1), (family,)), np.array([-2, 0.3, 7])
    for factor in (1e-4, 0.3, 1e4):
        expected = factor * driver.exponent(theta)
        assert sped_up(driver, factor).exponent(theta) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_mirror_turns_a_lower_barrier_into_an_upper_one():
    model = Model([WIENER], [["sqrt(y)"]], [], "y", 1, [4], lower=0)
    case = Units(state=-10, origin=3, time=2, payoff=5).of(model).case(steps=1)
    assert (case.interval, case.points, case.sde.horizon) == ((-math.inf, 3), ((-37,),), 2)
    assert case.killed_payoff(case.starts) == pytest.approx([20])


@pytest.mark.parametrize("number", range(4))
def test_other_units_keep_the_spectral_references_values(number):
    model = Model([random_driver(Draws(number), ("kou", "nig"))], [["1"]], ["-y"], "exp(-y^2)", 1, [0.3])
    units = Units.random(Draws(number))
    plain, odd = (
        spectral.reference(stated.case(steps=2), accuracy=1e-6 * unit).values / unit
        for stated, unit in ((model, 1), (units.of(model), units.payoff))
    )
    assert odd == pytest.approx(plain, abs=1e-5)


def test_a_problem_depends_on_its_number_alone():
    for number in range(2 * len(FIRST_SERIES)):
        first, again, other = (generate(kind_of(number), number + shift) for shift in (0, 0, 1))
        assert first.cases == again.cases != other.cases
        assert np.array_equal(first.truth, again.truth)
        if first.truth is not None:
            assert first.truth.shape == (first.cases[0].rows,)
            assert first.accuracy < 1e-9 * first.cases[0].tolerance
