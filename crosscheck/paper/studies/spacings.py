"""The appendix: the largest of the m gaps that m - 1 uniform points leave in [0, 1]."""

import numpy as np
from scipy.special import digamma

from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import HOLDS, PaperClaim, Plot, Series, Study
from levysde.support.arrays import Array

_ARGUMENTS = (-0.4, 0.2, 0.4)


def _largest(m: int, count: int, rng: np.random.Generator) -> Array:
    gap = np.diff(np.sort(rng.random((m - 1, count)), axis=0), axis=0, prepend=0, append=1).max(0)
    return np.array([gap, *((1 - s * gap) ** -m for s in _ARGUMENTS)])


def mauldon(m: int, s: float) -> float:
    """E (1 - sλ_m)^(-m) = m!/(1 - s) Π 1/(j - s), over j = 2, ..., m."""
    j = np.arange(2, m + 1)
    return float(np.prod(j / (j - s)) / (1 - s))


def measure(lab: Lab) -> Study:
    m = models.doublings(2, 128)
    means = lab.means("gaps", _largest, m, 100_000)
    gap = means.series(0, "sampled")
    harmonic = Series.of("(ψ(m + 1) + γ)/m", "formula", m, (digamma(m + 1) + np.euler_gamma) / m)
    transforms = [means.series(k + 1, f"s = {s:g}") for k, s in enumerate(_ARGUMENTS)]
    formulas = [
        Series.of("Mauldon's formula", "formula", m, [mauldon(int(k), s) for k in m]) for s in _ARGUMENTS
    ]
    return Study(
        "The largest uniform spacing",
        "λₘ is the largest of the m gaps that m − 1 sorted uniform points leave in [0, 1].",
        (
            PaperClaim(
                "Appendix",
                "Mauldon's formula: E (1 − sλₘ)⁻ᵐ = m!/((1 − s)(2 − s)⋯(m − s)).",
                HOLDS,
                judging.agreement(transforms, formulas, within=0.05),
            ),
            PaperClaim(
                "Appendix",
                "E λₘ = (ψ(m + 1) + γ)/m.",
                HOLDS,
                judging.agreement([gap], [harmonic], within=0.01),
            ),
        ),
        (
            Plot("Mauldon's formula", "m", "E (1 − sλₘ)⁻ᵐ", (*transforms, *formulas)),
            Plot("The mean", "m", "E λₘ", (gap, harmonic)),
        ),
    )
