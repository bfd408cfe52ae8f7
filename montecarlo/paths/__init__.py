"""Whole paths of the paper's schemes, for plots, path functionals and strong errors."""

from montecarlo.paths.extremum import ExtremumSDE
from montecarlo.paths.sampling import Paths, sample_ends, sample_paths
from montecarlo.paths.truncation import truncated

__all__ = ["ExtremumSDE", "Paths", "sample_ends", "sample_paths", "truncated"]
