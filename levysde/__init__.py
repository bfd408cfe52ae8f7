"""The problem: Lévy drivers, formulas, SDEs and case files."""

from levysde.case import Case
from levysde.casefile import case_from_tables, load_case
from levysde.drivers import (
    CGMY,
    NIG,
    Beta,
    Brownian,
    Driver,
    Hyperexponential,
    Kou,
    Meixner,
    Meromorphic,
    Merton,
    Stable,
    VarianceGamma,
    parameter,
)
from levysde.errors import CaseError, SetupError
from levysde.formula.expression import Expression
from levysde.sde import SDE, Jump
from levysde.support.validation import Range

__all__ = [
    "CGMY",
    "NIG",
    "SDE",
    "Beta",
    "Brownian",
    "Case",
    "CaseError",
    "Driver",
    "Expression",
    "Hyperexponential",
    "Jump",
    "Kou",
    "Meixner",
    "Meromorphic",
    "Merton",
    "Range",
    "SetupError",
    "Stable",
    "VarianceGamma",
    "case_from_tables",
    "load_case",
    "parameter",
]
