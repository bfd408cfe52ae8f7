"""What a study returns: series, plots and judged claims. Data only."""

import math
from dataclasses import dataclass
from typing import Final, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

# "sampled" has a standard error, "computed" a bound on its error, and "formula" none.
# "timed" is processor time, which differs from run to run and decides no finding.
Kind: TypeAlias = Literal["sampled", "computed", "formula", "timed"]

Finding: TypeAlias = Literal["holds", "holds and is sharp", "does not hold as printed", "undecided"]
HOLDS: Final = "holds"
SHARP: Final = "holds and is sharp"
FAILS: Final = "does not hold as printed"
UNDECIDED: Final = "undecided"


@dataclass(frozen=True)
class Measurement:
    """A number with its confidence interval or, where nothing was sampled, its error bounds."""

    what: str
    value: float
    low: float
    high: float

    @classmethod
    def around(cls, what: str, value: float, half_width: float) -> "Measurement":
        return cls(what, float(value), float(value - half_width), float(value + half_width))

    def __str__(self) -> str:
        """With the digits that the interval's width justifies."""
        if not self.low < self.high:
            return f"{self.what}: {self.value:.3g}"
        digits = max(1 - math.floor(math.log10(self.high - self.low)), 0)
        form = f".{digits}f" if digits <= 5 else ".1e"
        value, low, high = (
            f"{x:{form}}".replace("-", "−") if x else "0" for x in (self.value, self.low, self.high)
        )
        return f"{self.what}: {value} [{low}, {high}]"


@dataclass(frozen=True)
class Evidence:
    """A finding, the measurements that it was computed from, and the rule that was applied to them."""

    finding: Finding
    measurements: tuple[Measurement, ...]
    rule: str


@dataclass(frozen=True)
class PaperClaim:
    """A statement, its place in the paper, the finding that the docs give for it, and this run's."""

    source: str
    statement: str
    documented: Finding
    evidence: Evidence

    @property
    def as_documented(self) -> bool:
        return self.evidence.finding == self.documented

    @property
    def contradicted(self) -> bool:
        """Whether this run says the opposite of the docs, and not merely less or more."""
        findings = {self.evidence.finding, self.documented}
        return FAILS in findings and not findings.isdisjoint({HOLDS, SHARP})


@dataclass(frozen=True)
class Series:
    """Points (x, y) with the `errors` that go with their `kind`."""

    label: str
    kind: Kind
    x: tuple[float, ...]
    y: tuple[float, ...]
    errors: tuple[float, ...]

    @classmethod
    def of(cls, label: str, kind: Kind, x: ArrayLike, y: ArrayLike, errors: ArrayLike = 0.0) -> "Series":
        columns = np.broadcast_arrays(*(np.asarray(column, dtype=float) for column in (x, y, errors)))
        return cls(label, kind, *(tuple(column.tolist()) for column in columns))

    def guide(self, label: str, shape: ArrayLike) -> "Series":
        """A multiple of `shape` that starts just above this series, to compare slopes with."""
        curve = np.asarray(shape, dtype=float)
        return Series.of(label, "formula", self.x, curve * 1.5 * abs(self.y[0]) / curve[0])


@dataclass(frozen=True)
class Plot:
    """Series on common axes. `log` names the logarithmic ones."""

    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    log: Literal["xy", "x", "y", ""] = "xy"


@dataclass(frozen=True)
class Study:
    """One experiment: how it was made, and what it shows."""

    title: str
    method: str
    claims: tuple[PaperClaim, ...]
    plots: tuple[Plot, ...]
