"""Section 4.3: the chain follows Y at each fixed time iT/n, but not at all of them at once."""

from functools import partial

import numpy as np

from crosscheck.paper import judging, models
from crosscheck.paper.coupling import Coupled
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import HOLDS, SHARP, PaperClaim, Plot, Series, Study
from levysde import Merton
from levysde.support.arrays import Array

_JUMPS = Merton(sigma=0.1, intensity=1, jump_mean=-0.3, jump_std=0.03)
_CONTINUOUS = Merton(sigma=0.3, intensity=0, jump_mean=0, jump_std=1)
_SHARES = 8  # the means are compared at the times T/8, 2T/8, ..., T


def _errors(driver: Merton, n: int, count: int, rng: np.random.Generator) -> Array:
    coupled = Coupled.draw(n, count, rng, at=np.linspace(0, 1, n + 1), driver=driver)
    squares = (coupled.exact - coupled.paths.values[0]) ** 2
    return np.vstack([squares.max(0), squares[n // _SHARES :: n // _SHARES]])


def measure(lab: Lab) -> Study:
    n = models.doublings(16, 512)
    jumps = lab.means("jumps", partial(_errors, _JUMPS), n, 40_000)
    worst, each = 1 + jumps.values[1:].argmax(0), np.arange(len(n))
    of_means = Series.of(
        "maximum of the means", "sampled", n, jumps.values[worst, each], jumps.stderr[worst, each]
    )
    of_maximum = jumps.series(0, "mean of the maximum")
    continuous = lab.means("continuous", partial(_errors, _CONTINUOUS), n, 2_000)
    control = continuous.series(0, "mean of the maximum, without jumps")
    return Study(
        "No convergence along the whole path",
        "The differences Y(iT/n) − Ỹ(tᵢ) for dY = Y dX, against the exact stochastic exponential. X has σ = "
        "0.1 and jumps N(−0.3, 0.03²) at the rate 1; the means are compared at eight equally spaced i. A "
        "jump nearly always falls between some iT/n and its tᵢ, so the maximum stays as large as the "
        "largest jump. For a Brownian driver (σ = 0.3) it does fall, slowly.",
        (
            PaperClaim(
                "Section 4.3",
                "max E|Y(iT/n) − Ỹ(tᵢ)|² = O(1/√n).",
                SHARP,
                judging.rate(of_means, -0.5),
            ),
            PaperClaim(
                "Section 4.3",
                "With jumps, E max|Y(iT/n) − Ỹ(tᵢ)|² does not converge to 0.",
                HOLDS,
                judging.level(of_maximum),
            ),
        ),
        (
            Plot(
                "Errors along the path",
                "n",
                "mean square",
                (of_maximum, of_means, control, of_means.guide("∝ 1/√n", n**-0.5)),
            ),
        ),
    )
