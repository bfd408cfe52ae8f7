"""Section 2.3: drawing each component from its own resolvent is not the law at one exponential time."""

import numpy as np

from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import FAILS, SHARP, PaperClaim, Plot, Series, Study
from levysde import SDE, Brownian, Case
from levysde.support.arrays import Array

_SDE = SDE([Brownian(sigma=1), Brownian(sigma=1)], [[1, 0], [0, 1]], 1.0)


def _laws(n: Array) -> tuple[Array, Array]:
    """E cos(X₁)cos(X₂) after n steps on one clock, and on two."""
    return (1 + 1 / n) ** -n, (1 + 0.5 / n) ** (-2 * n)


def _sampled(lab: Lab, n: Array, clock: str | None, label: str) -> Series:
    cases = [Case(_SDE, "cos(y1)*cos(y2)", steps=int(k), compare_at=[int(k)], points=[[0, 0]]) for k in n]
    runs = [lab.simulate(f"{label} {case.steps}", case, 1e-3, law="chain", clock=clock) for case in cases]
    return Series.of(label, "sampled", n, *models.rows(runs)[:2])


def measure(lab: Lab) -> Study:
    n, large = models.doublings(1, 16), models.doublings(16, 512)
    shared, separate = _sampled(lab, n, None, "one clock"), _sampled(lab, n, "separate", "separate clocks")
    true = Series.of("(1 + 1/n)⁻ⁿ, the law at tₙ", "formula", n, _laws(n)[0])
    other = Series.of("(1 + 1/(2n))⁻²ⁿ", "formula", n, _laws(n)[1])
    gap = Series.of("difference of the two laws", "computed", large, np.subtract(*_laws(large)))
    repaired = judging.together(
        judging.rate(gap, -1), judging.agreement([shared, separate], [true, other], within=0.02)
    )
    return Study(
        "Separate clocks give another law",
        "Two independent standard Brownian motions, a = I and f = cos(y₁)cos(y₂). Independent components "
        "are not independent at a shared exponential time: a long step is long for both. The library shares "
        "the clock where it can, and elsewhere extrapolates the difference away.",
        (
            PaperClaim(
                "Section 2.3",
                "Independent components may each be drawn from their own resolvent.",
                FAILS,
                judging.agreement([separate], [true], within=0.02),
            ),
            PaperClaim(
                "Section 2.3, corrected",
                "One clock gives the law at tₙ, and separate clocks are O(1/n) from it.",
                SHARP,
                repaired,
            ),
        ),
        (
            Plot("The mean after n steps", "n", "E cos(Y₁)cos(Y₂)", (shared, separate, true, other), "x"),
            Plot("The difference", "n", "one clock − separate clocks", (gap, gap.guide("∝ 1/n", 1 / large))),
        ),
    )
