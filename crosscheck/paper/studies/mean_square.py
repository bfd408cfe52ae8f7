"""Theorem 2.3 and Proposition 3.5: the mean-square error at T, and its hitting part."""

import numpy as np

from crosscheck.paper import coupling, judging, models
from crosscheck.paper.coupling import Coupled
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import SHARP, PaperClaim, Plot, Study
from levysde.support.arrays import Array


def _errors(n: int, count: int, rng: np.random.Generator) -> Array:
    coupled = Coupled.draw(n, count, rng)
    exact, interpolated, end = coupled.exact[0], coupled.paths.interpolated[0, 0], coupled.paths.ends[0]
    return np.square([exact - end, interpolated - end, exact - interpolated])


def measure(lab: Lab) -> Study:
    n = models.doublings(16, 1024)
    means = lab.means("errors", _errors, n, 20_000)
    total, hitting = means.series(0, "total, E|Y(T) − Ỹ(tₙ)|²"), means.series(1, "hitting, E|Ŷ(T) − Ỹ(tₙ)|²")
    rest = means.series(2, "discretisation, E|Y(T) − Ŷ(T)|²")
    return Study(
        "The mean-square rate",
        f"{coupling.DESCRIPTION} The scheme and Y follow one path of X. The total and the hitting error all "
        "but coincide: nearly all the error comes from stopping at tₙ and not at T.",
        (
            PaperClaim("Theorem 2.3", "E|Y(T) − Ỹ(tₙ)|² = O(1/√n).", SHARP, judging.rate(total, -0.5)),
            PaperClaim("Proposition 3.5", "E|Ŷ(T) − Ŷ(tₙ)|² = O(1/√n).", SHARP, judging.rate(hitting, -0.5)),
        ),
        (
            Plot(
                "The error and its parts",
                "n",
                "mean square",
                (total, hitting, rest, total.guide("∝ 1/√n", n**-0.5)),
            ),
        ),
    )
