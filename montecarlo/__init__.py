"""The Euler-Poisson scheme: samplers of the resolvent, paths, and estimates of E f(Y_{t_i})."""

from montecarlo.estimate import simulate
from montecarlo.paths import ExtremumSDE, Paths, sample_ends, sample_paths, truncated
from montecarlo.records import Estimate, LevelSummary, Means
from montecarlo.samplers.resolvents import Sampler, resolvent

__all__ = [
    "Estimate",
    "ExtremumSDE",
    "LevelSummary",
    "Means",
    "Paths",
    "Sampler",
    "resolvent",
    "sample_ends",
    "sample_paths",
    "simulate",
    "truncated",
]
