"""Section 4.2: the plain chain approximates Rothe's method, with a gap of order 1/n."""

import numpy as np

from crosscheck import spectral
from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import SHARP, PaperClaim, Plot, Series, Study

_POINT = 1.0  # of the example's three points, the one with the widest gap


def _gap(n: float) -> tuple[float, float]:
    """The exact gap, and a bound on its error."""
    case = models.last_step(n, _POINT)
    chain, iterate = (spectral.reference(case, law, accuracy=1e-9) for law in ("chain", "rothe"))
    return (chain.values - iterate.values).item(), (chain.errors + iterate.errors).item()


def measure(lab: Lab) -> Study:
    n = models.doublings(4, 512)
    small, large = n <= 32, n >= 16
    gap, bounds = np.array(lab.each(_gap, n)).T
    cases = [models.last_step(k, _POINT) for k in n[small]]
    solved = models.computed("Rothe", n[small], lab.each(models.rothe_values, cases))
    mean, stderr, bias = models.rows(
        [lab.simulate(f"n = {case.steps}", case, 6e-3 / case.query.steps, law="chain") for case in cases]
    )
    size, known = np.abs(gap), bias + solved.errors + bounds[small]
    fitted = judging.rate(
        Series.of("", "computed", n[large], size[large], bounds[large]), -1, "slope from n = 16"
    )
    same = judging.identity(
        (mean - solved.y) / gap[small] - 1,
        stderr / size[small],
        known / size[small],
        within=0.6,
        what="sampled gap, largest relative difference",
    )
    exact = Series.of("free of noise", "computed", n, size, bounds)
    sampled = Series.of("sampled", "sampled", n[small], np.abs(mean - solved.y), stderr)
    return Study(
        "The plain chain's gap from Rothe",
        f"{models.BETA_SINE_DESCRIPTION} The gap is |E f(Ỹ(tₙ)) − uₙ| at x = 1. It is sampled against finite "
        "elements, and computed free of noise from the Fourier symbols of the chain and of the generator.",
        (
            PaperClaim(
                "Section 4.2",
                "The chain approximates Rothe's method: the gap is O(1/n).",
                SHARP,
                judging.together(fitted, same),
            ),
        ),
        (Plot("The gap", "n", "|chain − Rothe|", (exact, sampled, exact.guide("∝ 1/n", 1 / n))),),
    )
