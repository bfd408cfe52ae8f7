"""Rothe's steps and their limit, on one mesh."""

from rothe.stepping.discretisation import Discretisation
from rothe.stepping.stepper import Stepper, march

__all__ = ["Discretisation", "Stepper", "march"]
