"""A random equation with every kind of term, and what its generator does to a wave."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.drivers import FAMILIES, WIENER, random_driver
from crosscheck.audit.generated.marks import LAWS, Transform, random_mark
from crosscheck.audit.generated.model import Model
from crosscheck.audit.generated.schedule import Schedule, evaluated
from levysde import Driver, Jump, Merton
from levysde.formula.scope import state_names
from levysde.support.arrays import Array, Complex


@dataclass(frozen=True)
class Part:
    """One term of A - c. It multiplies exp(ik·y) by strength·symbol(size·k), for two formulas in t and y.

    The last axis of the frequencies k is the state.
    """

    symbol: Transform
    strength: str = "1"
    size: str = "1"


@dataclass
class Equation:
    """It is built term by term, and keeps each both as a case states it and as a `Part`.

    Attributes:
        ripple: how far a term may depend on the state, as a share of itself. It does so with the period 2π.
        moves_vary: whether the sizes of jumps change with time and the state too, or only their rates.
    """

    draw: Draws
    schedule: Schedule
    states: int = 1
    ripple: float = 0.0
    moves_vary: bool = True
    parts: list[Part] = field(default_factory=list)
    drivers: list[Driver] = field(default_factory=list)
    columns: list[list[str]] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    drift: list[str] = field(default_factory=list)
    discount: str | None = None

    def varying(self, number: float) -> str:
        """The number, perhaps times a factor in t and one in the state."""
        draw, factors = self.draw, [f"{number}"]
        if self.schedule.dates and draw.chance(0.6):
            factors.append(self.schedule.factor(draw))
        if self.ripple and draw.chance(0.6):
            state, depth = draw.choice(*state_names(self.states)), draw.uniform(self.ripple / 3, self.ripple)
            factors.append(f"(1 + {depth}*sin({state} + {draw.uniform(0, 6)}))")
        return "*".join(factors)

    def direction(self) -> Array:
        return np.array([self.draw.choice(-1, 1) * self.draw.uniform(0.4, 1) for _ in range(self.states)])

    def _size(self) -> str:
        return self.varying(1) if self.moves_vary else "1"

    def add_diffusion(self) -> None:
        """A Brownian motion for each state. The first also moves the second state, which correlates them."""
        for column in np.tril([self.direction() for _ in range(self.states)]).T:
            self._add_brownian(column, self.varying(0.8))

    def _add_brownian(self, column: Array, size: str) -> None:
        self.drivers.append(WIENER)
        self.columns.append(_scaled(column, size))
        self.parts.append(Part(lambda k: -((k @ column) ** 2) / 2, f"({size})^2"))

    def add_driver(self, families: tuple[str, ...] = FAMILIES) -> None:
        """A driver of any family. A third are Merton's with jumps of one size."""
        driver, column, size = random_driver(self.draw, families), self.direction(), self._size()
        if self.draw.chance(1 / 3):
            intensity, jump = self.draw.log_uniform(0.3, 4), self.draw.uniform(0.2, 0.8)
            driver = Merton(
                mean=driver.b, sigma=driver.sigma, intensity=intensity, jump_mean=jump, jump_std=0
            )
        self.drivers.append(driver)
        self.columns.append(_scaled(column, size))
        self.parts.append(Part(lambda k: -driver.exponent(k @ column), size=size))

    def add_event(self, laws: tuple[str, ...] = LAWS) -> None:
        """An event with up to two marks, each of which moves every state in a direction of its own."""
        names = self.draw.choice("", "z", "z", "z", "zw")
        marks = {name: (random_mark(self.draw, laws), self.direction()) for name in names}
        shift = np.round(self.direction() / 2, 3) * (not marks or self.draw.chance(0.3))
        rate, size = self.varying(self.draw.log_uniform(0.3, 3)), self._size()

        def move(axis: int) -> str:
            terms = [f"{direction[axis]}*{name}" for name, (_, direction) in marks.items()]
            return f"{size}*({' + '.join([*terms, *[f'{shift[axis]}'] * bool(shift.any())])})"

        def symbol(k: Array) -> Complex:
            transforms = (mark.transform(k @ direction) for mark, direction in marks.values())
            return np.prod([np.exp(1j * (k @ shift)), *transforms], axis=0) - 1

        tables = {name: mark.table for name, (mark, _) in marks.items()}
        self.jumps.append(Jump(rate, [*map(move, range(self.states))], tables))
        self.parts.append(Part(symbol, rate, size))

    def add_drift_and_discount(self) -> None:
        """Each in most problems. The discount has either sign, and leaves the payoff a variance."""
        if self.draw.chance(0.7):
            velocity, speed = self.direction(), self.varying(self.draw.uniform(0.2, 1))
            self.drift = _scaled(velocity, speed)
            self.parts.append(Part(lambda k: 1j * (k @ velocity), speed))
        if self.draw.chance(0.7):
            self.discount = self.varying(rounded(self.draw.uniform(-0.1, 1) / self.schedule.horizon))
            self.parts.append(Part(lambda k: np.full(k.shape[:-1], -1.0), self.discount))

    def symbol(self, t: Array, k: Array, y: Array | float = 0.0) -> Complex:
        """(A - c) exp(ik·y) / exp(ik·y). The times, the one state and the frequencies broadcast."""
        return np.sum(
            [
                evaluated(part.strength, t, y) * part.symbol(evaluated(part.size, t, y)[..., None] * k)
                for part in self.parts
            ],
            axis=0,
        )

    def model(self, payoff: str, points: Array, **others: Any) -> Model:
        """For points with axes (point, state)."""
        coefficient, horizon = [*zip(*self.columns, strict=True)], self.schedule.horizon
        model = Model(self.drivers, coefficient, self.drift, payoff, horizon, points.tolist(), **others)
        return replace(model, jumps=self.jumps, discount=self.discount)


def _scaled(column: Array, factor: str) -> list[str]:
    return [f"{entry}*{factor}" if entry else "0" for entry in column]


@dataclass(frozen=True)
class Wave:
    """cos(frequency·y + phase)."""

    frequency: Array
    phase: float

    @classmethod
    def random(cls, draw: Draws, states: int) -> "Wave":
        return cls(np.array([draw.log_uniform(0.5, 2) for _ in range(states)]), draw.uniform(0, 6))

    @property
    def angle(self) -> str:
        terms = zip(self.frequency, state_names(len(self.frequency)), strict=True)
        return " + ".join([*(f"{number}*{state}" for number, state in terms), f"{self.phase}"])

    def at(self, points: Array) -> Complex:
        """The complex wave of which it is the real part."""
        return np.exp(1j * (points @ self.frequency + self.phase))


def random_points(draw: Draws, states: int) -> Array:
    """Within 0.9 of the origin in each state, with axes (point, state)."""
    first = draw.several(lambda: draw.uniform(-0.9, 0.9))
    return np.array([[x, *(draw.uniform(-0.9, 0.9) for _ in range(states - 1))] for x in first])
