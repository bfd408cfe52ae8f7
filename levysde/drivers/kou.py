"""Kou's double-exponential jump diffusion."""

from dataclasses import dataclass

from levysde.drivers.driver import parameter
from levysde.drivers.exponentials import Exponentials
from levysde.drivers.hyperexponential import ExponentialSum
from levysde.errors import CaseError
from levysde.support.validation import NONNEGATIVE, POSITIVE, Range


@dataclass(frozen=True, kw_only=True)
class Kou(ExponentialSum):
    """Density intensity·p_up·rate_up·exp(-rate_up z) for z > 0; 1 - p_up and rate_down mirrored.

    The upward jumps add intensity·p_up·s²/(rate_up (rate_up - s)) to κ(s). Here intensity ≥ 0,
    0 ≤ p_up ≤ 1 and the rates are positive. A side that has no jumps needs no rate.
    """

    family = "kou"

    intensity: float = parameter(NONNEGATIVE)
    p_up: float = parameter(Range(0, 1, "[]", "it is a probability"))
    rate_up: float | None = parameter(POSITIVE, None)
    rate_down: float | None = parameter(POSITIVE, None)

    def validate(self) -> None:
        for key, share in (("rate_up", self.p_up), ("rate_down", 1 - self.p_up)):
            if share > 0 and getattr(self, key) is None:
                raise CaseError(f"{key} is missing: with p_up = {self.p_up:g} there are jumps that way.")

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        return (
            Exponentials.finite(self.rate_up or 1.0, self.intensity * self.p_up),
            Exponentials.finite(self.rate_down or 1.0, self.intensity * (1 - self.p_up)),
        )
