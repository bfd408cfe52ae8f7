"""Corollary 4.1: stopping at an arrival beside T recovers the rate of the classical Euler scheme."""

from dataclasses import replace
from functools import partial

import numpy as np

from crosscheck.paper import coupling, judging, models
from crosscheck.paper.coupling import Coupled
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import SHARP, PaperClaim, Plot, Study
from levysde.support.arrays import Array
from montecarlo.paths.grids import SchemeName

# Each scheme's label, the times and increments that it draws for a step, and those it draws besides.
_SCHEMES: dict[SchemeName, tuple[str, int, int]] = {
    "euler-poisson": ("plain, n steps", 1, 0),
    "first-after": ("first arrival after T", 2, 0),
    "last-before": ("last arrival before T", 2, 1),
    "euler": ("classical Euler", 1, 0),
}


def _error_and_steps(scheme: SchemeName, n: int, count: int, rng: np.random.Generator) -> Array:
    coupled = Coupled.draw(n, count, rng, scheme=scheme)
    return np.array([(coupled.exact[0] - coupled.paths.ends[0]) ** 2, coupled.paths.steps])


def measure(lab: Lab) -> Study:
    n = models.doublings(8, 256)
    by_steps, by_cost = {}, []
    for scheme, (label, per_step, more) in _SCHEMES.items():
        paths = 48_000 if per_step == 2 else 16_000  # the last step's jumps are rare, and weigh most
        means = lab.means(scheme, partial(_error_and_steps, scheme), n, paths)
        by_steps[scheme] = means.series(0, label)
        by_cost.append(replace(by_steps[scheme], x=tuple((per_step * means.values[1] + more).tolist())))
    statements: tuple[tuple[str, SchemeName, str], ...] = (
        ("Corollary 4.1", "first-after", "Stopped at the first arrival after T,"),
        ("Section 4.1", "last-before", "Stopped at the last arrival before T,"),
        ("Section 1", "euler", "For the classical Euler scheme,"),
    )
    guide = by_steps["first-after"].guide("∝ 1/n", 1 / n)
    return Study(
        "The enhanced schemes, beside classical Euler",
        f"{coupling.DESCRIPTION} Cost is the number of times and increments drawn for a path. The "
        "corollary's proof gives only log(n)/n, but the 1/n that it states is what is measured. Where the "
        "driver can be drawn at given times, classical Euler has the smallest error, for equal n and for "
        "equal cost.",
        tuple(
            PaperClaim(
                source,
                f"{how} the mean-square error is O(1/n).",
                SHARP,
                judging.rate(by_steps[scheme], -1),
            )
            for source, scheme, how in statements
        ),
        (
            Plot("By n", "n", "mean-square error at T", (*by_steps.values(), guide)),
            Plot("By cost", "draws for a path", "mean-square error at T", tuple(by_cost)),
        ),
    )
