"""Rothe's method by high-order finite elements, with an estimate of its own error."""

from rothe.backend import backends
from rothe.solution import Solution
from rothe.solver import solve

__all__ = ["Solution", "backends", "solve"]
