"""Ways to build a jump process at a given time from standard random variables. Data only."""

from dataclasses import dataclass
from typing import Literal, TypeAlias


@dataclass(frozen=True)
class NormalJumps:
    """A compound Poisson process with normal jumps."""

    intensity: float
    mean: float
    std: float


@dataclass(frozen=True)
class Subordination:
    """theta G_t + scale W(G_t), where the subordinator G has E G_t = t and Var G_t = variance·t."""

    law: Literal["gamma", "inverse_gaussian"]
    variance: float
    theta: float
    scale: float


@dataclass(frozen=True)
class StableJumps:
    """A stable process in the S1 form, at location 0."""

    alpha: float
    beta: float
    scale: float


Recipe: TypeAlias = NormalJumps | Subordination | StableJumps
