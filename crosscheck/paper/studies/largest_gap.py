"""Proposition A.1: the largest gap τ of the Poisson grid in [0, T]."""

import numpy as np
from scipy.special import exp1

from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import FAILS, HOLDS, SHARP, PaperClaim, Plot, Series, Study
from levysde.support.arrays import Array

_HORIZON = 0.5  # not 1, where n and n/T could not be told apart


def _gaps(n: int, count: int, rng: np.random.Generator) -> Array:
    paths = models.arrivals(_HORIZON, n, count, rng, "last-before")
    tau = np.diff(paths.values[0], axis=0, append=_HORIZON).max(0)
    return np.array([tau, tau + tau**2, paths.steps])


def measure(lab: Lab) -> Study:
    n = models.doublings(1, 1024)
    means = lab.means("gaps", _gaps, n, 8_000)
    tau, arrivals = means.series(0, "E τ"), means.series(2, "sampled")
    exact = Series.of(
        "T (log n + γ + E₁(n))/n", "formula", n, _HORIZON * (np.log(n) + np.euler_gamma + exp1(n)) / n
    )
    printed = Series.of("n/T, as printed", "formula", n, n / _HORIZON)
    large = n >= 32
    moments = Series.of("E τ + E τ²", "sampled", n[large], means.values[1, large], means.stderr[1, large])
    bound = judging.rate(moments, -1, "slope of moments/log n", np.log(n[large]))
    return Study(
        "The largest gap of the grid",
        "τ is measured on the scheme's own arrivals up to T = 1/2. The proposition's proof takes their "
        "number to have the mean n/T. It is n, which changes the constant and leaves the rate.",
        (
            PaperClaim("Proposition A.1", "E τ + E τ² = O(log(n)/n).", SHARP, bound),
            PaperClaim(
                "Appendix",
                "E τ = T E λ(N + 1), which is T (log n + γ + E₁(n))/n.",
                HOLDS,
                judging.agreement([tau], [exact], within=0.05),
            ),
            PaperClaim(
                "Proof of Proposition A.1",
                "The number N of arrivals up to T is Poisson with the mean n/T.",
                FAILS,
                judging.agreement([arrivals], [printed], within=0.1),
            ),
        ),
        (
            Plot("The largest gap", "n", "mean", (tau, moments, exact)),
            Plot("Arrivals up to T", "n", "E N", (arrivals, printed, Series.of("n", "formula", n, n))),
        ),
    )
