"""A third opinion by Fourier collocation, which uses neither elements nor sampling."""

from crosscheck.spectral.errors import NotConverged
from crosscheck.spectral.refinement import Reference, limit, reference
from crosscheck.spectral.symbols import Law

__all__ = ["Law", "NotConverged", "Reference", "limit", "reference"]
