"""SDEs whose coefficient reads the running supremum or infimum of the driver."""

from dataclasses import dataclass
from typing import Literal

from levysde import CaseError, Driver, Expression
from levysde.errors import quote
from levysde.formula.expression import Function, FunctionLike, as_function
from levysde.formula.scope import Scope
from levysde.model.dynamics import Dynamics
from levysde.model.terms import Drift, Noise
from levysde.support.validation import POSITIVE


@dataclass(frozen=True, init=False)
class ExtremumSDE:
    """dY = drift(Y, M) dt + coefficient(Y-, M-) dX, where M is the running supremum or infimum of X.

    There is one state and one driver, and M starts at X_0 = 0 (section 2.3 of arXiv:1309.1839).
    Each function is a formula in `y` and `m`, a number, or a Python function of (y, m).
    """

    driver: Driver
    coefficient: Function
    horizon: float
    drift: Function | None
    reads: Literal["supremum", "infimum"]

    def __init__(
        self,
        driver: Driver,
        coefficient: FunctionLike,
        horizon: float,
        drift: FunctionLike | None = None,
        *,
        reads: Literal["supremum", "infimum"] = "supremum",
    ) -> None:
        if not isinstance(driver, Driver):
            raise CaseError(
                f"driver must be one driver, not {quote(driver)}: the Wiener-Hopf factorisation, "
                "which gives the extremum, is one-dimensional."
            )
        if reads not in ("supremum", "infimum"):
            raise CaseError(
                f"reads must be 'supremum' or 'infimum', not {quote(reads)}: the Wiener-Hopf "
                "factorisation gives each with the increment, but not both together."
            )
        checked = {
            "driver": driver,
            "coefficient": _function(coefficient, "coefficient"),
            "horizon": POSITIVE("horizon", horizon),
            "drift": None if drift is None else _function(drift, "drift"),
            "reads": reads,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def drivers(self) -> tuple[Driver]:
        return (self.driver,)

    @property
    def dynamics(self) -> Dynamics:
        """The terms, whose functions take the extremum as a second argument."""
        drift = [Drift((self.drift,))] if self.drift else []
        return Dynamics((Noise((self.coefficient,), self.driver), *drift), self.horizon)

    @property
    def states(self) -> int:
        return 1


def _function(value: object, key: str) -> Function:
    if isinstance(value, str | Expression):
        text = value if isinstance(value, str) else value.text
        return Expression(text, key=key, variables={"y": 0, "m": 1})
    return as_function(value, Scope(2), key)
