"""Section 1: the scheme's cost does not depend on the jump structure, unlike that of truncation."""

import math
import time
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from crosscheck.paper import judging
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import (
    HOLDS,
    Measurement,
    PaperClaim,
    Plot,
    Series,
    Study,
)
from levysde import SDE, Beta
from levysde.support.arrays import Array
from montecarlo.paths import sample_ends, truncated

_LAMBDAS = np.array([0.5, 1.0, 1.5, 2.0, 2.25, 2.5, 2.75, 2.9])
_BIAS = 0.005  # allowed in E cos(X_1)
_MOST_JUMPS = 2000  # for a path, in the truncations that are run as well as counted
_LABELS = ("Euler-Poisson", "Euler, small jumps dropped", "Euler, small jumps made Gaussian")


@cache
def _driver(lam: float) -> Beta:
    """Symmetric, without a Brownian part, and of variance 1."""

    def scaled(c: float) -> Beta:
        side = {"c": c, "alpha": 2.0, "beta": 1.0, "lambda": lam}
        return Beta(**{f"{key}_{way}": value for key, value in side.items() for way in ("up", "down")})

    return scaled(0.5 / float(scaled(1.0).sides[0].moment(2, 0, math.inf)))


def _plans(lam: float) -> Array:
    """For each method, its n or its cutoff, its draws for a path, and the exact mean that it then has."""
    driver = _driver(lam)
    psi, side = float(driver.exponent(1.0).real), driver.sides[0]
    wanted = math.exp(-psi) + _BIAS
    n = math.ceil(brentq(lambda n: (1 + psi / n) ** -n - wanted, 0.1, 1e6))
    plans = [(n, n, (1 + psi / n) ** -n)]

    def truncated_mean(cutoff: float, first: int) -> float:
        """Without the terms of ∫ (1 - cos z) ν(dz) over the small jumps, from that of z^first on."""
        lost = sum(
            -((-1) ** (k // 2)) * 2 * side.moment(k, 0, cutoff) / math.factorial(k)
            for k in range(first, 24, 2)
        )
        return math.exp(lost - psi)

    def excess(log_cutoff: float, first: int) -> float:
        return abs(truncated_mean(math.exp(log_cutoff), first) - math.exp(-psi)) - _BIAS

    for first in (2, 4):
        cutoff = math.exp(1.5 if excess(1.5, first) < 0 else brentq(excess, -60, 1.5, (first,)))
        plans.append((cutoff, 1 + 2 * float(side.moment(0, cutoff, math.inf)), truncated_mean(cutoff, first)))
    return np.array(plans)


def _sampler(lam: float, method: int, setting: float) -> Callable[[int, int, np.random.Generator], Array]:
    sde = SDE(_driver(lam), 1, 1.0)
    if method == 0:
        return lambda _, count, rng: np.cos(sample_ends(sde, 0, steps=int(setting), paths=count, seed=rng))
    noise = truncated(sde.drivers, setting, gaussian=method == 2)
    return lambda _, count, rng: np.cos(
        sample_ends(sde, 0, steps=1, paths=count, scheme="euler", noise=noise, seed=rng)
    )


def _run(lab: Lab, lam: float, method: int, plan: Array) -> tuple[float, float, float]:
    """The sampled mean less the exact one, its standard error, and the microseconds for a path."""
    setting, draws, exact = plan
    sampler = _sampler(lam, method, setting)
    means = lab.means(f"{lam} {method}", sampler, [math.ceil(draws)], 40_000)

    def timed() -> float:
        count, rng = math.ceil(3e5 / draws), np.random.default_rng(0)
        sampler(0, 1, rng)  # finds the roots
        start = time.thread_time()
        sampler(0, count, rng)
        return 1e6 * (time.thread_time() - start) / count

    return means.values.item() - exact, means.stderr.item(), lab.once(timed)


def measure(lab: Lab) -> Study:
    plans = np.array(lab.each(_plans, _LAMBDAS)).swapaxes(0, 1)
    draws, times, runs = [], [], []
    for method, (label, plan) in enumerate(zip(_LABELS, plans, strict=True)):
        cheap = plan[:, 1] <= _MOST_JUMPS
        chosen = zip(_LAMBDAS[cheap], plan[cheap], strict=True)
        runs.append(np.array([_run(lab, lam, method, one) for lam, one in chosen]))
        draws.append(Series.of(label, "computed", _LAMBDAS, plan[:, 1]))
        times.append(Series.of(label, "timed", _LAMBDAS[cheap], runs[-1][:, 2]))
    steps, jumps = np.array(draws[0].y), draws[1].y
    spread = Measurement.around("most steps over fewest", steps.max() / steps.min(), 0)
    growth = Measurement.around("most draws over fewest", max(jumps) / min(jumps), 0)
    checks = [
        judging.identity(run[:, 0], run[:, 1], within=0.03, what=f"{name}, sampled less exact")
        for name, run in zip(("chain", "dropped", "Gaussian"), runs, strict=True)
    ]
    return Study(
        "Cost and the jump structure",
        "Symmetric beta-class drivers of variance 1, with α = 2, β = 1 and no Brownian part. Each method is "
        "set, from its exact law, for a bias of 0.005 in E cos X(1), and is run where it needs at most "
        "2,000 draws for a path. As a = 1, Euler needs one step, which is the best case for it. Dropping "
        "the small jumps is cheaper for mild jumps and hopeless for rough ones. For a smooth mean like this "
        "one, making them Gaussian stays cheapest throughout. Times are for NumPy on one core, and decide "
        "no finding.",
        (
            PaperClaim(
                "Section 1",
                "The scheme's cost does not depend on the jump structure, from λ = 0.5 to 2.9.",
                HOLDS,
                judging.together(
                    judging.between(
                        spread, 1, 2, "The cost is level if it varies by less than a factor of 2."
                    ),
                    checks[0],
                ),
            ),
            PaperClaim(
                "Section 1",
                "The cost of dropping the small jumps does depend on it.",
                HOLDS,
                judging.together(
                    judging.between(
                        growth, 100, math.inf, "It depends on it if it grows over a hundredfold."
                    ),
                    *checks[1:],
                ),
            ),
        ),
        (
            Plot("Draws, for equal bias", "λ", "draws for a path", tuple(draws), "y"),
            Plot("Time, for equal bias", "λ", "microseconds for a path", tuple(times), "y"),
        ),
    )
