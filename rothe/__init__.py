"""Rothe's method by high-order finite elements, with an estimate of its own error."""

from rothe.backend import backends
from rothe.solution import Solution
from rothe.solver import solve
from rothe.unstructured import assemble_generator

__all__ = ["Solution", "assemble_generator", "backends", "solve"]
