"""Theorem 3.2: the error of the interpolation Ŷ, uniformly over [0, T]."""

import numpy as np

from crosscheck.paper import coupling, judging, models
from crosscheck.paper.coupling import Coupled
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import HOLDS, SHARP, PaperClaim, Plot, Study
from levysde.support.arrays import Array


def _worst_error(n: int, count: int, rng: np.random.Generator) -> Array:
    coupled = Coupled.draw(n, count, rng, at=np.linspace(0, 1, 2 * n + 1), scheme="last-before")
    paths = coupled.paths
    assert paths.times is not None
    at_nodes = coupled.noise.exponential(paths.times, paths.driver[0]) - paths.values[0]
    return np.maximum(np.square(at_nodes).max(0), np.square(coupled.exact - paths.interpolated[0]).max(0))


def measure(lab: Lab) -> Study:
    n = models.doublings(16, 512)
    error = lab.means("errors", _worst_error, n, 16_000).series(0, "E sup|Y − Ŷ|²")
    bound = judging.rate(error, -1, "slope of error/log n", np.log(n))
    guides = error.guide("∝ log(n)/n", np.log(n) / n), error.guide("∝ 1/n", 1 / n)
    return Study(
        "The discretisation error alone",
        f"{coupling.DESCRIPTION} The supremum is taken over the arrivals and 2n equal steps. The logarithm "
        "in the bound comes from the largest gap of the grid; the error follows the mean gap, and shows "
        "none.",
        (
            PaperClaim("Theorem 3.2", "E sup|Y − Ŷ|² = O(log(n)/n).", HOLDS, bound),
            PaperClaim(
                "Theorem 3.2, without its logarithm",
                "E sup|Y − Ŷ|² = O(1/n).",
                SHARP,
                judging.rate(error, -1),
            ),
        ),
        (Plot("The uniform error of Ŷ", "n", "mean square", (error, *guides)),),
    )
