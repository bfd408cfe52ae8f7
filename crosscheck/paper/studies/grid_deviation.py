"""Lemma 4.4: the arrivals stray from the equal grid little more than the last one does."""

import numpy as np

from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import (
    HOLDS,
    Measurement,
    PaperClaim,
    Plot,
    Series,
    Study,
)
from levysde.support.arrays import Array

_POWERS = (1, 2, 4)
_CONSTANT = 8


def _deviations(n: int, count: int, rng: np.random.Generator) -> Array:
    """For each power, samples of the lemma's two sides and of their difference."""
    times = models.arrivals(1.0, n, count, rng, "euler-poisson").values[0]
    strays = np.abs(times - np.linspace(0, 1, n + 1)[:, None])
    largest, last = np.power.outer([strays.max(0), strays[-1]], _POWERS).transpose(0, 2, 1)
    return np.vstack([largest, last, largest - last])


def measure(lab: Lab) -> Study:
    n = models.doublings(2, 256)
    means = lab.means("deviations", _deviations, n, 10_000)
    (largest, last, _), (left, right, difference) = np.split(means.values, 3), np.split(means.stderr**2, 3)
    ratios, covariance = largest / last, (left + right - difference) / 2
    stderr = np.sqrt(left - 2 * ratios * covariance + ratios**2 * right) / last
    worst = np.unravel_index(np.argmax(ratios + judging.Z * stderr), ratios.shape)
    measured = Measurement.around("largest ratio", ratios[worst], judging.Z * stderr[worst])
    series = [
        Series.of(f"p = {p}", "sampled", n, *row) for p, *row in zip(_POWERS, ratios, stderr, strict=True)
    ]
    return Study(
        "How far the grid strays",
        "The ratio of E max|tᵢ − iT/n|ᵖ to E|tₙ − T|ᵖ, from the scheme's own arrivals. The constant 8 is "
        "far from attained.",
        (
            PaperClaim(
                "Lemma 4.4",
                "E max|tᵢ − iT/n|ᵖ ≤ 8 E|tₙ − T|ᵖ.",
                HOLDS,
                judging.between(measured, 0, _CONSTANT, "It holds if every ratio's interval lies below 8."),
            ),
        ),
        (
            Plot(
                "The lemma's ratio",
                "n",
                "ratio",
                (*series, Series.of("the bound", "formula", n, _CONSTANT)),
                "x",
            ),
        ),
    )
