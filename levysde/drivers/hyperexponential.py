"""Jump diffusions whose jumps are finite mixtures of exponentials."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from levysde import limits
from levysde.drivers.driver import Driver, parameter
from levysde.drivers.exponentials import Exponentials
from levysde.errors import CaseError
from levysde.support.arrays import Array, Complex
from levysde.support.validation import NONNEGATIVE, POSITIVE, Range, as_list


@dataclass(frozen=True, kw_only=True)
class ExponentialSum(Driver):
    """A family that is defined by its `exponentials`."""

    @abstractmethod
    def exponentials(self) -> tuple[Exponentials, Exponentials]: ...

    def density(self, z: Array) -> Array:
        up, down = self.exponentials()
        return np.where(z > 0, up.density(np.abs(z)), down.density(np.abs(z)))

    def jump_cumulant(self, s: Complex) -> Complex:
        up, down = self.exponentials()
        return up.cumulant(s) + down.cumulant(-s)

    @property
    def strip(self) -> tuple[float, float]:
        up, down = self.exponentials()
        return -down.decay, up.decay


@dataclass(frozen=True)
class _ListOf:
    allowed: Range

    def __call__(self, key: str, value: object) -> tuple[float, ...]:
        items = as_list(value)
        if len(items) > limits.EXPONENTIAL_TERMS:
            raise CaseError(f"{key} has {len(items):,} terms; the limit is {limits.EXPONENTIAL_TERMS}.")
        return tuple(self.allowed(f"{key}[{k}]", item) for k, item in enumerate(items))


@dataclass(frozen=True, kw_only=True)
class Hyperexponential(ExponentialSum):
    """Density Σ intensities_up[k]·rates_up[k]·exp(-rates_up[k] z) for z > 0, and `_down` mirrored.

    Each upward term adds intensity·s²/(rate·(rate - s)) to κ(s). Rates are positive and
    intensities are not negative. Leave out a side's two lists to have no jumps that way.
    """

    family = "hyperexponential"

    intensities_up: tuple[float, ...] = parameter(_ListOf(NONNEGATIVE), ())
    rates_up: tuple[float, ...] = parameter(_ListOf(POSITIVE), ())
    intensities_down: tuple[float, ...] = parameter(_ListOf(NONNEGATIVE), ())
    rates_down: tuple[float, ...] = parameter(_ListOf(POSITIVE), ())

    def validate(self) -> None:
        for side in ("up", "down"):
            rates, intensities = (len(getattr(self, f"{key}_{side}")) for key in ("rates", "intensities"))
            if rates != intensities:
                raise CaseError(
                    f"rates_{side} must have an entry for each of the {intensities} in intensities_{side}, "
                    f"not {rates}."
                )

    def exponentials(self) -> tuple[Exponentials, Exponentials]:
        return (
            Exponentials.finite(self.rates_up, self.intensities_up),
            Exponentials.finite(self.rates_down, self.intensities_down),
        )
