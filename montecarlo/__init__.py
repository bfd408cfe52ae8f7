"""The Euler-Poisson scheme: samplers of the resolvent, paths, and estimates of E f(Y_{t_i})."""

from montecarlo.estimate import Estimate, simulate
from montecarlo.samplers import Sampler, resolvent

__all__ = ["Estimate", "Sampler", "resolvent", "simulate"]
