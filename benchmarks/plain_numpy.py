"""The baseline for Monte Carlo: the scheme for examples/beta_sine.toml, as one would write it in NumPy."""

import numpy as np

from benchmarks.harness import MAIN_CASE
from levysde import load_case
from levysde.support.arrays import Array
from montecarlo import resolvent
from montecarlo.samplers.resolvents import RootMixture
from montecarlo.samplers.roots import Mixture

MAIN = load_case(MAIN_CASE).replace(limit=False)
BATCH = 1 << 14  # paths at a time, which keeps the arrays in the cache


def mixture(rate: float) -> Mixture:
    """The roots and weights of X_e(rate). Finding them is not timed, for either side."""
    sampler = resolvent(MAIN.sde.drivers[0], rate)
    assert isinstance(sampler, RootMixture)
    return sampler.law


def increments(law: Mixture, paths: int, rng: np.random.Generator) -> Array:
    return rng.choice(law.scales, paths, p=law.weights) * rng.standard_exponential(paths)


def chain(law: Mixture, steps: int, paths: int, rng: np.random.Generator) -> float:
    """The mean payoff after the last step, from 0."""
    y = np.zeros(paths)
    for _ in range(steps):
        y += (1 + 0.5 * np.sin(y)) * increments(law, paths, rng)
    return float(np.exp(-(y**2)).mean())
