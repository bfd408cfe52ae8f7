"""The work that the spectral reference may do."""

import math
from dataclasses import dataclass


@dataclass
class Effort:
    """Work in about seconds of one core, which several calls may draw on in turn.

    Once a call has a useful result, it refines that only while its own work stays below `polish`,
    which leaves the rest to the calls that follow.
    """

    left: float
    polish: float = math.inf
