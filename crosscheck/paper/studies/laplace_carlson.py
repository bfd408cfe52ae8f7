"""Section 4.2: one Rothe step is the Laplace-Carlson transform of u, and the mean at an exponential time."""

from dataclasses import replace

import numpy as np
from scipy.integrate import romb

from crosscheck import spectral
from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import HOLDS, PaperClaim, Plot, Series, Study

_TIMES = 256
_LENGTH = 24.0  # of the integral, in mean steps: e^-24 of f is left out


def _transform(n: float) -> tuple[float, float]:
    """∫ q e^(-qt) u(t, 0) dt for q = n by Romberg's rule, and a bound on its error."""
    case = models.BETA_SINE
    longer = case.replace(sde=replace(case.sde, horizon=_LENGTH / n), steps=_TIMES, points=[0.0])
    u = spectral.reference(longer, "fixed", accuracy=1e-9)
    scaled, spacing = np.linspace(0, _LENGTH, _TIMES + 1, retstep=True)
    integrand = np.exp(-scaled) * np.append(case.payoff(0.0), u.values)
    fine, coarse = romb(integrand, spacing), romb(integrand[::2], 2 * spacing)
    return fine, abs(fine - coarse) + u.errors.max() + np.exp(-_LENGTH)


def measure(lab: Lab) -> Study:
    n = models.doublings(8, 64)
    cases = [models.BETA_SINE.replace(steps=int(k), compare_at=[1], points=[0.0]) for k in n]
    transform, transform_error = np.array(lab.each(_transform, n)).T
    step = models.computed("one Rothe step", n, lab.each(models.rothe_values, cases))
    runs = [lab.simulate(f"n = {case.steps}", case, 2e-4) for case in cases]
    mean, stderr, bias = models.rows(runs)
    both = transform_error + step.errors
    equation = judging.identity(step.y - transform, 0, both, within=1e-4, what="largest difference")
    expectation = judging.identity(
        mean - transform, stderr, bias + transform_error, within=1e-3, what="largest difference"
    )
    values = (
        Series.of("transform of u", "formula", n, transform),
        Series.of("E f(Y(t₁))", "sampled", n, mean, stderr),
    )
    differences = (
        Series.of("E f(Y(t₁))", "sampled", n, mean - transform, stderr),
        Series.of("one Rothe step", "computed", n, step.y - transform, both),
    )
    return Study(
        "The Laplace-Carlson identity",
        f"{models.BETA_SINE_DESCRIPTION} At x = 0, three methods that share no discretisation: the transform "
        "L[u] = ∫ q exp(−qt) u(t, x) dt for q = n/T, with u from Fourier collocation; one finite-element "
        "Rothe step; and Monte Carlo.",
        (
            PaperClaim(
                "Section 4.2",
                "L[u] solves one Rothe step: (L[u] − f)/(T/n) = A L[u].",
                HOLDS,
                equation,
            ),
            PaperClaim("Section 4.2", "L[u](x) = Eₓ f(Y(t₁)).", HOLDS, expectation),
        ),
        (
            Plot("The transform", "n", "value at x = 0", values, "x"),
            Plot("Differences from the transform", "n", "difference", differences, "x"),
        ),
    )
