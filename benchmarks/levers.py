"""What each way of reducing the variance would gain on the main case's noisiest row.

A gain is the plain chain's variance over the lever's, for as many paths, and is before the lever's own cost.
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from benchmarks import plain_numpy
from benchmarks.harness import table
from benchmarks.plain_numpy import MAIN
from levysde.support.arrays import Array

_RNG = np.random.default_rng(0)
_PATHS = 2048  # in a block, which has to be an independent sample for the standard error


def _quantiles() -> Callable[[Array], Array]:
    """X_e(q) as a rising function of one uniform, which suits stratification best."""
    draws = np.sort(plain_numpy.mixture(MAIN.rate).sample(1 << 22, _RNG))
    return lambda u: draws[(u * len(draws)).astype(int)]


def _payoffs(increments: Array) -> Array:
    """With axes (row, path), for increments with axes (step, path)."""
    y, rows = np.repeat(MAIN.starts.T, increments.shape[1], axis=1), []
    for x in increments:
        y += (1 + 0.5 * np.sin(y)) * x
        rows.append(np.exp(-(y**2)))
    return np.concatenate(rows)


def _controlled(increments: Array) -> Array:
    """The payoffs less their best fit by X and X² at the same step, whose means are known."""
    rows, sums = _payoffs(increments), np.repeat(increments.cumsum(0), len(MAIN.points), axis=0)
    fits = (np.polynomial.Polynomial.fit(x, row, 2)(x) for x, row in zip(sums, rows, strict=True))
    return rows - np.array(list(fits))


def run(quick: bool) -> None:
    blocks, shape, inverse = 20 if quick else 400, (MAIN.steps, _PATHS), _quantiles()

    def variance(uniforms: Callable[[], Array]) -> float:
        means = [_payoffs(inverse(uniforms())).mean(1) for _ in range(blocks)]
        return float(np.var(means, axis=0, ddof=1).max()) * _PATHS

    def mirrored() -> Array:
        half = _RNG.random((MAIN.steps, _PATHS // 2))
        return np.hstack([half, (1 - 1e-12) - half]).clip(0)

    sample = inverse(_RNG.random((MAIN.steps, 100_000)))
    plain = _payoffs(sample).var(1).max()
    variances = {
        "antithetic pairs": variance(mirrored),
        "Latin hypercube": variance(
            lambda: _RNG.permuted(np.indices(shape)[1] + _RNG.random(shape), axis=1) / _PATHS
        ),
        "scrambled Sobol points": variance(lambda: qmc.Sobol(MAIN.steps, seed=_RNG).random(_PATHS).T),
        "X and X² as control variates": _controlled(sample).var(1).max(),
    }
    table(
        ("lever", "gain in variance"), [(name, f"{plain / value:.1f}") for name, value in variances.items()]
    )
