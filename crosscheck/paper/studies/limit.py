"""Theorem 4.2 and Proposition 4.3: as n grows, Rothe's last iterate tends to u(T)."""

import numpy as np

from crosscheck import spectral
from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import SHARP, PaperClaim, Plot, Series, Study


def measure(lab: Lab) -> Study:
    n = models.doublings(8, 256)
    solved = models.computed("Rothe", n, lab.each(models.rothe_values, [models.last_step(k) for k in n]))
    true = lab.once(lambda: spectral.reference(models.last_step(1), "fixed", accuracy=1e-9))
    value, bound = true.values.item(), true.errors.item()
    error = Series.of(
        "|uₙ − u(T)|", "computed", n, np.abs(np.subtract(solved.y, value)), np.add(solved.errors, bound)
    )
    return Study(
        "Rothe's iterates tend to the solution",
        f"{models.BETA_SINE_DESCRIPTION} At x = 0, uₙ comes from finite elements and u(T) = E f(Y(T)) from "
        "Fourier collocation, exact in time. A smooth mean converges like 1/n, although the "
        "root-mean-square error of a path falls only like n^(−1/4).",
        (
            PaperClaim(
                "Section 4.2",
                "uₙ(x) tends to u(T, x), with an error of O(1/n).",
                SHARP,
                judging.rate(error, -1),
            ),
        ),
        (
            Plot(
                "The last iterate",
                "n",
                "value at x = 0",
                (solved, Series.of("u(T)", "formula", n, value)),
                "x",
            ),
            Plot("Its error", "n", "error", (error, error.guide("∝ 1/n", 1 / n))),
        ),
    )
