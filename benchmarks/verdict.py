"""Time to a verdict on the main case at a tolerance of 2e-4, beside NumPy with plain sub-stepping.

Both must fit z·stderr + bias into half the tolerance, on one core. Ours is `crosscheck.run` run to its end,
Rothe included. The baseline would take days: it gets the best split of that band between bias and noise for
free, and is timed on a share of its paths.
"""

import numpy as np

import crosscheck
from benchmarks import plain_numpy
from benchmarks.harness import Contender, compare, one_core, race
from benchmarks.plain_numpy import MAIN
from levysde import Case
from montecarlo import simulate

TOLERANCE = 2e-4
_SHARE = 4096  # paths


def baseline(case: Case, band: float) -> Contender:
    """With a bias of gap/M the cost is M/(band - gap/M)², which is least when the bias takes a third."""
    exact, chain = (simulate(case, law=law, width=5e-4, threads=1) for law in ("exact", "chain"))
    refinement = round(3 * np.abs(exact.values - chain.values).max() / band)
    paths = chain.levels[0].variance * (case.z / (2 / 3 * band)) ** 2
    law, rng = plain_numpy.mixture(refinement * case.rate), np.random.default_rng(0)
    print(f"NumPy needs {paths:.2g} paths at M = {refinement}, and is timed on {_SHARE:,} of them.")
    return Contender(
        "NumPy, plain sub-stepping",
        lambda: plain_numpy.substepped(law, refinement, _SHARE, rng),
        _SHARE / paths,
    )


def run(quick: bool) -> None:
    case = MAIN.replace(tolerance=10 * TOLERANCE if quick else TOLERANCE)

    def ours() -> None:
        result = crosscheck.run(case, threads=1)
        assert result.verdict == "confirmed", result.verdict

    with one_core():
        crosscheck.run(MAIN, threads=1)
        contenders = [Contender("crosscheck", ours), baseline(case, (case.tolerance or 0) / 2)]
        compare(race(contenders, rounds=1 if quick else 3, warm_up=False))
