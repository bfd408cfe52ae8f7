"""What every driver family provides, and what follows from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from levysde.drivers.exponentials import Exponentials
from levysde.drivers.measure import JumpSide
from levysde.drivers.recipes import Recipe
from levysde.errors import CaseError
from levysde.formula.quantity import stated
from levysde.support.arrays import Array, Complex
from levysde.support.validation import NONNEGATIVE, REAL

FAMILIES: dict[str, type["Driver"]] = {}
_FREQUENCIES = np.geomspace(1e-12, 1e10, 441)  # at which `spread` reads the exponent: it is good to an eighth


def parameter(check: Callable[[str, object], object] = REAL, default: object = MISSING) -> Any:
    """Declare a family's parameter. `check(key, value)` returns the clean value or raises."""
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True, kw_only=True)
class Driver(ABC):
    """A one-dimensional Lévy process: X_t = b t + sigma W_t + fully compensated jumps.

    E exp(iθX_t) = exp(-tΨ(θ)) and κ(s) = log E exp(sX_1) = bs + sigma² s²/2 + ∫(e^{sz} - 1 - sz)ν(dz).
    Give b = E X_1 as `mean`, or give `growth` to have b chosen so that κ(1) = growth.

    A family is a frozen, keyword-only dataclass that sets `family` and defines `density`,
    `jump_cumulant` and `strip`. Defining it makes it available to case files.
    """

    family: ClassVar[str]

    mean: float | None = parameter(default=None)
    growth: float | None = parameter(default=None)
    sigma: float = parameter(NONNEGATIVE, 0.0)

    def __init_subclass__(cls) -> None:
        if "family" not in vars(cls):
            return
        taken = FAMILIES.get(cls.family.lower())
        if taken and taken.__module__ != cls.__module__ and taken.__module__.startswith(f"{__package__}."):
            raise CaseError(f"family {cls.family!r} is built in. Give {cls.__name__} another name.")
        FAMILIES[cls.family.lower()] = cls

    def __new__(cls, *args: object, **parameters: object) -> Self:
        if not hasattr(cls, "family") or any(isinstance(value, Field) for value in vars(cls).values()):
            raise CaseError(
                f"family {cls.__name__} must be decorated with @dataclass(frozen=True, kw_only=True) and "
                'name itself with a line such as family = "mine".'
            )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if value is not None or entry.default is not None:
                object.__setattr__(self, entry.name, entry.metadata.get("check", REAL)(entry.name, value))
        try:
            with np.errstate(all="ignore"):
                self.validate()
                self._check_growth()
                finite = all(np.isfinite([self.exponent(1.0), *self.density(np.array([-1.0, 1.0]))]))
        except ArithmeticError:
            finite = False
        if not finite:
            raise CaseError(f"family {self.family!r} overflows with these parameters. Rescale them.")

    def _check_growth(self) -> None:
        if self.growth is not None and self.mean is not None:
            raise CaseError(
                f"growth = {self.growth:g} and mean = {self.mean:g} both set the drift. Keep one."
            )
        if self.growth is not None and not self.strip[1] > 1:
            raise CaseError(
                f"growth needs a finite E exp(X_1), so the upward jumps must decay at a rate above 1, "
                f"not {self.strip[1]:g}. Make them lighter, or give mean instead."
            )

    def __getstate__(self) -> dict[str, Any]:
        """The parameters alone, since what is cached may hold local functions."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def validate(self) -> None:  # noqa: B027
        """Raise a `CaseError`, starting with a key, if the parameters do not fit together."""

    @abstractmethod
    def density(self, z: Array) -> Array:
        """The Lévy density at nonzero z."""

    @abstractmethod
    def jump_cumulant(self, s: Complex) -> Complex:
        """∫ (e^{sz} - 1 - sz) ν(dz), for s imaginary or with its real part inside `strip`."""

    @property
    @abstractmethod
    def strip(self) -> tuple[float, float]:
        """The ends of the interval of real s for which E exp(sX_1) is finite."""

    def exponentials(self) -> tuple[Exponentials, Exponentials] | None:
        """The upward and downward jumps as mixtures of exponentials, if they are such."""
        return None

    def recipe(self) -> Recipe | None:
        """How to draw the jumps up to a given time exactly, if that is known."""
        return None

    @property
    def atom(self) -> tuple[float, float] | None:
        """The size and the intensity of jumps of one fixed size, if those are all its jumps."""
        return None

    def landmarks(self) -> tuple[float, ...]:
        """Jump sizes around narrow peaks or steps of the density, which quadrature might miss."""
        return ()

    @property
    def moment_order(self) -> float:
        """E|X_1|^p is finite for p below this."""
        return math.inf

    @cached_property
    def b(self) -> float:
        """The linear coefficient of κ: E X_1, whether given as `mean` or as `growth`."""
        if self.growth is None:
            return self.mean or 0.0
        return self.growth - self.sigma**2 / 2 - float(self.jump_cumulant(np.array([1 + 0j]))[0].real)

    def cumulant(self, s: ArrayLike) -> Complex:
        """κ(s) = log E exp(sX_1)."""
        z = np.asarray(s, dtype=complex)
        return self.b * z + np.square(self.sigma * z) / 2 + self.jump_cumulant(z.ravel()).reshape(z.shape)

    def exponent(self, theta: ArrayLike) -> Complex:
        """Ψ(θ) = -κ(iθ)."""
        return -self.cumulant(1j * np.asarray(theta))

    @cached_property
    def sides(self) -> tuple[JumpSide, ...]:
        """Integrals of the Lévy measure, for each direction in which there are jumps."""
        return self.tilted_sides(0.0)

    def tilted_sides(self, tilt: float) -> tuple[JumpSide, ...]:
        """As `sides`, resolved far enough out to integrate functions that grow like exp(tilt·|z|)."""
        both = (
            JumpSide.resolve(self.density, sign, self.landmarks(), tilt if tilt < abs(end) else 0.0)
            for sign, end in ((1, self.strip[1]), (-1, self.strip[0]))
        )
        return tuple(side for side in both if side is not None)

    @property
    def finite_variation(self) -> bool:
        """Whether the paths are a drift plus the plain sum of the jumps."""
        return self.sigma == 0 and all(side.index < 1 for side in self.sides)

    def truncated_drift(self, radius: float) -> float:
        """The drift that goes with compensating only the jumps smaller than `radius`."""
        return self.b - sum(side.sign * float(side.moment(1, radius, math.inf)) for side in self.sides)

    @cached_property
    def path_drift(self) -> float:
        """The slope of the paths between jumps. It has a meaning only for finite variation."""
        small = [side.sign * float(side.moment(1, 0, 1)) for side in self.sides if side.index < 1]
        small += [math.prod(self.atom)] if self.atom else []
        drift = self.truncated_drift(1.0) - sum(small)
        return 0.0 if abs(drift) <= 1e-11 * sum(map(abs, [*small, self.b])) else drift

    def spread(self, time: float) -> float:
        """The typical size of the noise in X over that time: 1/θ where time·Re Ψ(θ) first reaches 1/2.

        With too few jumps for that, it is their typical size. Without noise it is 0.
        """
        damping = self._damping
        if not damping[-1] > 0:
            return 0.0
        return float(1 / _FREQUENCIES[(damping >= min(0.5 / time, damping[-1] / 4)).argmax()])

    @cached_property
    def _damping(self) -> Array:
        with np.errstate(all="ignore"):
            return np.fmax.accumulate(self.exponent(_FREQUENCIES).real)

    def mismatch(self) -> float:
        """The largest relative gap between `jump_cumulant` and the integral of `density`, at a few s.

        It is for testing a new family whose tails are not powers: above 1e-6, one of the two is wrong.
        """
        unit = min([1 / max((side.typical for side in self.sides), default=1.0), *np.abs(self.strip)])
        if unit == 0:
            raise CaseError(f"family {self.family!r} has power tails, which this test cannot integrate.")
        s = unit * np.array([0.01j, 0.3, -0.3, 0.5j, 0.2 - 0.4j])
        integral = np.zeros_like(s)
        for side in self.sides:
            z, weights = (part.ravel() for part in side.rule)
            w = np.outer(side.sign * s, z)
            series = (
                w * w * np.polyval([1 / math.factorial(k) for k in range(12, 1, -1)], w * (np.abs(w) < 0.2))
            )
            integral += np.where(np.abs(w) < 0.2, series, np.exp(w) - 1 - w) @ weights
            integral += s * s / 2 * side.moment(2, 0, side.edges[0])
        stated = self.jump_cumulant(s)
        return float((np.abs(stated - integral) / np.maximum(np.abs(stated), 1e-300)).max())

    def to_table(self) -> dict[str, Any]:
        """The driver as a case file states it, in values that JSON can hold."""
        table: dict[str, Any] = {"family": self.family}
        for entry in fields(self):
            if (value := getattr(self, entry.name)) is not None:
                table[entry.name] = stated(value)
        return table
