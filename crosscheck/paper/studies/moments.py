"""Lemmas 3.1, 3.3 and 3.4: the scheme's second moments are bounded, whatever n."""

import numpy as np

from crosscheck.paper import coupling, judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import HOLDS, PaperClaim, Plot, Study
from levysde import SDE
from levysde.support.arrays import Array
from montecarlo.paths import sample_paths

_SDE = SDE(coupling.JUMP_DIFFUSION, "y", 1.0)


def _moments(n: int, count: int, rng: np.random.Generator) -> Array:
    """Two paths of X on one grid: the mean of their product is that of the squared conditional mean."""
    grid, at = int(rng.integers(2**63)), np.linspace(0, 1, n + 1)
    first, second = (
        sample_paths(
            _SDE,
            1,
            steps=n,
            paths=count,
            at=at,
            noise=coupling.JumpPath(coupling.JUMP_DIFFUSION, rng),
            seed=grid,
        )
        for _ in range(2)
    )
    over_time = [np.square(paths.interpolated[0]).max(0) for paths in (first, second)]
    over_nodes = [np.square(paths.values[0]).max(0) for paths in (first, second)]
    last = first.ends[0] ** 2
    return np.array([over_time[0], np.prod(over_time, 0), last, over_nodes[0], np.prod(over_nodes, 0)])


def measure(lab: Lab) -> Study:
    means = lab.means("moments", _moments, models.doublings(32, 1024), 4_000)
    quantities = (
        ("Lemma 3.1 (i)", "E sup|Ŷ(t)|²"),
        ("Lemma 3.1 (ii)", "E (E[sup|Ŷ(t)|² | grid])²"),
        ("Lemma 3.3", "max E|Ŷ(tᵢ)|²"),
        ("Lemma 3.4 (i)", "E max|Ŷ(tᵢ)|²"),
        ("Lemma 3.4 (ii)", "E (E[max|Ŷ(tᵢ)|² | grid])²"),
    )
    series = tuple(means.series(k, label) for k, (_, label) in enumerate(quantities))
    return Study(
        "Moments stay level in n",
        f"{coupling.DESCRIPTION} E|Ŷ(tᵢ)|² rises with i, so its maximum is at i = n. The supremum is taken "
        "over n equal steps; a maximum over more points rises a little, towards that of Y. Squared "
        "conditional means come from two paths of X on one grid. Lemma 3.1 (ii) bounds the conditional mean "
        "for every grid; what is measured is its mean square.",
        tuple(
            PaperClaim(source, f"{label} is bounded in n.", HOLDS, judging.level(one))
            for (source, label), one in zip(quantities, series, strict=True)
        ),
        (Plot("Second moments of the scheme", "n", "moment", series, "x"),),
    )
