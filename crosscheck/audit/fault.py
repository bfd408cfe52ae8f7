"""A planted fault: a computation that really makes a mistake.

A faulty side reports the errors that it would honestly measure, as its author would: it converges,
but to the wrong values.
"""

from collections.abc import Callable
from dataclasses import dataclass

from crosscheck.audit.sides import sampled, solved
from crosscheck.judging.sides import MONTE_CARLO, ROTHE, Side
from levysde import Case


@dataclass(frozen=True)
class Fault:
    """`compute` gives one side of the case, wrongly.

    If Rothe's is the right answer to another case, `mistaken` gives that case.
    """

    description: str
    side: str
    case: Case
    compute: Callable[[Case], Side]
    mistaken: Callable[[Case], Case] | None = None


def in_rothe(description: str, case: Case, mistaken: Callable[[Case], Case]) -> Fault:
    return Fault(description, ROTHE, case, lambda case: solved(mistaken(case)), mistaken)


def in_monte_carlo(description: str, case: Case, mistaken: Callable[[Case], Case]) -> Fault:
    return Fault(description, MONTE_CARLO, case, lambda case: sampled(mistaken(case)))
