"""`SDE` and `Case`, the public constructors: they check what a user states, and build the model from it."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from levysde import limits
from levysde.analysis.scales import payoff_scale, value_tolerance
from levysde.drivers import Driver
from levysde.errors import CaseError, quote
from levysde.formula.expression import Function, FunctionLike, as_function
from levysde.model.claim import Claim
from levysde.model.dynamics import Dynamics
from levysde.model.problem import Effort, Problem, Query
from levysde.model.terms import Drift, Noise
from levysde.support import ranks
from levysde.support.arrays import Array, Mask
from levysde.support.validation import POSITIVE, REAL, Range, as_list, is_list, switch, whole_number

_HORIZON = Range(1e-30, 1e30, "[]", "choose a unit of time that suits the problem")
_CONFIDENCE = Range(0.5, 1, "[)", "it is a probability, such as 0.99")


def _assign(instance: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


@dataclass(frozen=True, init=False)
class SDE:
    """dY = drift(Y) dt + coefficient(Y-) dX up to the time `horizon`, with independent `drivers` X.

    `coefficient` is one function, or a matrix of them with a row per state and a column per driver.
    Each function is a formula, a number, or a Python function that takes one argument per state.
    """

    drivers: tuple[Driver, ...]
    coefficient: tuple[tuple[Function, ...], ...]
    horizon: float
    drift: tuple[Function, ...] | None

    def __init__(
        self,
        drivers: Driver | Sequence[Driver],
        coefficient: FunctionLike | Sequence[FunctionLike] | Sequence[Sequence[FunctionLike]],
        horizon: float,
        drift: FunctionLike | Sequence[FunctionLike] | None = None,
    ) -> None:
        parts = as_list(drivers)
        if not 1 <= len(parts) <= limits.DRIVERS or not all(isinstance(part, Driver) for part in parts):
            raise CaseError(f"driver must be given 1 to {limits.DRIVERS} times, not as {quote(drivers)}.")
        matrix = _matrix(coefficient, len(parts))
        _assign(
            self,
            drivers=tuple(parts),
            coefficient=matrix,
            horizon=_HORIZON("sde.horizon", POSITIVE("sde.horizon", horizon)),
            drift=None if drift is None else _drift(drift, len(matrix)),
        )

    @cached_property
    def dynamics(self) -> Dynamics:
        """The equation as the solvers see it, a list of terms."""
        noises = map(Noise, zip(*self.coefficient, strict=True), self.drivers)
        return Dynamics((*noises, *([Drift(self.drift)] if self.drift else [])), self.horizon)

    @property
    def states(self) -> int:
        return len(self.coefficient)

    @property
    def functions(self) -> list[Function]:
        """Every entry of the coefficient and the drift."""
        return [entry for row in (*self.coefficient, self.drift or ()) for entry in row]

    def coefficient_at(self, y: Array, *, finite: bool = True) -> Array:
        """a(y), with axes (state, driver, ...), for y with axes (state, ...)."""
        return self.dynamics.coefficient_at(y, finite=finite)

    def drift_at(self, y: Array, *, finite: bool = True) -> Array:
        """drift(y), with the axes of y."""
        return self.dynamics.drift_at(y, finite=finite)


def _matrix(value: object, drivers: int) -> tuple[tuple[Function, ...], ...]:
    rows = as_list(value)
    if drivers > 1 and not any(map(is_list, rows)):
        rows = [rows]
    table = [as_list(row) for row in rows]
    if not 1 <= len(table) <= limits.STATES:
        raise CaseError(
            f"sde.coefficient must have 1 to {limits.STATES} rows, one per state, not {len(table)}."
        )
    for k, row in enumerate(table):
        if len(row) != drivers:
            raise CaseError(
                f"sde.coefficient must have a column for each of the {drivers} driver(s), "
                f"but row {k} has {len(row)}: {quote(row)}."
            )
    single = len(table) == drivers == 1
    return tuple(
        tuple(
            as_function(entry, len(table), "sde.coefficient" + ("" if single else f"[{k}][{j}]"))
            for j, entry in enumerate(row)
        )
        for k, row in enumerate(table)
    )


def _drift(value: object, states: int) -> tuple[Function, ...] | None:
    entries = as_list(value)
    if len(entries) != states:
        raise CaseError(
            f"sde.drift must have an entry for each of the {states} state(s), not {quote(value)}."
        )
    drift = tuple(
        as_function(entry, states, "sde.drift" + ("" if states == 1 else f"[{k}]"))
        for k, entry in enumerate(entries)
    )
    return None if all(entry.constant == 0 for entry in drift) else drift


@dataclass(frozen=True, init=False)
class Case:
    """Everything that defines a check of u_i(x) = E_x f(Y_{t_i}). The arguments are the case file's keys.

    `payoff` is f. With a barrier, a path is killed, and pays nothing, once it is below `lower` or
    above `upper`. `tolerance` and `paths` are chosen from the problem if left out.
    """

    sde: SDE
    payoff: Function
    steps: int
    points: tuple[tuple[float, ...], ...]
    lower: float | None
    upper: float | None
    compare_at: tuple[int, ...] | None
    tolerance: float | None
    confidence: float
    paths: int | None
    seed: int
    limit: bool
    title: str

    def __init__(
        self,
        sde: SDE,
        payoff: FunctionLike,
        *,
        steps: int,
        points: ArrayLike,
        lower: float | None = None,
        upper: float | None = None,
        compare_at: Sequence[int] | None = None,
        tolerance: float | None = None,
        confidence: float = 0.99,
        paths: int | None = None,
        seed: int = 0,
        limit: bool = False,
        title: str = "",
    ) -> None:
        if not isinstance(title, str):
            raise CaseError(f"title must be text in quotes, not {quote(title)}.")
        steps = whole_number("check.steps", steps, 1, limits.STEPS)
        _assign(
            self,
            sde=sde,
            payoff=as_function(payoff, sde.states, "payoff.f"),
            steps=steps,
            points=_points(points, sde.states),
            lower=None if lower is None else REAL("payoff.lower", lower),
            upper=None if upper is None else REAL("payoff.upper", upper),
            compare_at=None if compare_at is None else _compare_at(compare_at, steps),
            tolerance=None if tolerance is None else POSITIVE("check.tolerance", tolerance),
            confidence=_CONFIDENCE("check.confidence", confidence),
            paths=None if paths is None else whole_number("check.paths", paths, 2, limits.PATHS),
            seed=whole_number("check.seed", seed, 0, 2**64 - 1),
            limit=switch("check.limit", limit),
            title=title,
        )
        if self.rows > limits.ROWS:
            raise CaseError(
                f"check.steps and check.points make {self.rows:,} rows; the limit is {limits.ROWS:,}. "
                "List fewer steps in check.compare_at."
            )
        self._check_barriers()
        for function in self.query.problem.functions:
            function.finite(*self.starts)

    def _check_barriers(self) -> None:
        if not self.has_barrier:
            return
        if self.sde.states > 1:
            raise CaseError(
                f"payoff.lower and payoff.upper need one state, not {self.sde.states}. Remove them."
            )
        low, high = self.interval
        if low >= high:
            raise CaseError(f"payoff.lower must be less than payoff.upper = {high:g}, not {low:g}.")
        for (point,) in self.points:
            if not low <= point <= high:
                raise CaseError(
                    f"check.points must lie between the barriers, {low:g} and {high:g}, not at {point:g}."
                )

    def replace(self, **changes: Any) -> "Case":
        """A copy with some arguments changed, checked afresh."""
        return replace(self, **changes)

    @cached_property
    def query(self) -> Query:
        """The problem and what is asked of it, without the effort and the title."""
        problem = Problem(self.sde.dynamics, Claim(self.payoff, (self.interval,) * self.sde.states))
        return Query(problem, self.steps, self.points, self.reported_steps, self.limit)

    @property
    def effort(self) -> Effort:
        return Effort(self.tolerance, self.confidence, self.paths, self.seed)

    @property
    def rate(self) -> float:
        """q = n/T, the rate of the arrivals t_i."""
        return self.query.rate

    @property
    def starts(self) -> Array:
        """The points, with axes (state, point)."""
        return self.query.starts

    @property
    def reported_steps(self) -> tuple[int, ...]:
        return self.compare_at or tuple(range(1, self.steps + 1))

    @property
    def rows(self) -> int:
        """How many values the verdict covers, the limit's included."""
        return (len(self.reported_steps) + self.limit) * len(self.points)

    @property
    def z(self) -> float:
        """Standard errors within which all rows hold at once, however they are correlated (Bonferroni)."""
        return float(-ndtri((1 - self.confidence) / (2 * self.rows)))

    @property
    def has_barrier(self) -> bool:
        return self.query.claim.has_barrier

    @property
    def interval(self) -> tuple[float, float]:
        """The barriers, infinite where there is none."""
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def alive(self, y: Array) -> Mask:
        return self.query.claim.inside(y)

    def killed_payoff(self, y: Array, *, finite: bool = True) -> Array:
        """f(y) between the barriers and 0 beyond them, for y with axes (state, ...)."""
        return self.query.claim.value(y, finite=finite)

    @property
    def all_formulas(self) -> bool:
        """Whether no Python function is involved, so that the case can be compiled and stored."""
        return self.query.problem.all_formulas

    def to_tables(self) -> dict[str, Any]:
        """The case as the tables of a case file, in values that JSON can hold."""
        sde, one_state = self.sde, self.sde.states == 1
        matrix = [[entry.text for entry in row] for row in sde.coefficient]
        drift = sde.drift and [entry.text for entry in sde.drift]
        tables: dict[str, dict[str, Any]] = {
            "sde": {
                "coefficient": matrix[0][0] if one_state and len(sde.drivers) == 1 else matrix,
                "drift": drift[0] if drift and one_state else drift,
                "horizon": sde.horizon,
            },
            "payoff": {"f": self.payoff.text, "lower": self.lower, "upper": self.upper},
            "check": {
                "steps": self.steps,
                "points": [point[0] if one_state else list(point) for point in self.points],
                "compare_at": self.compare_at and list(self.compare_at),
                **asdict(self.effort),
                "limit": self.limit,
            },
        }
        given = {name: {k: v for k, v in table.items() if v is not None} for name, table in tables.items()}
        return {"title": self.title, "driver": [driver.to_table() for driver in sde.drivers], **given}

    def fingerprint(self) -> str:
        """A digest of the mathematical problem: not of the title, the seed or the effort asked for."""
        tables = self.to_tables()
        del tables["title"]
        for key in asdict(self.effort):
            tables["check"].pop(key, None)
        if not self.all_formulas:  # Python functions are told apart by their values
            probes = self.starts[:, :1] + np.sinh(np.linspace(-6, 6, 97))
            tables["values"] = [function(*probes).tolist() for function in (*self.sde.functions, self.payoff)]
        return hashlib.sha256(json.dumps(tables, sort_keys=True).encode()).hexdigest()[:16]


def tolerance_of(case: Case, largest: float | None = None) -> float:
    """The case's tolerance; by default 0.2% of the payoff's scale, to one digit, which takes seconds.

    The mean of a payoff that is seldom paid can be far below that. So once the `largest` |value| has been
    found, the default is at most its `value_tolerance`.
    """
    if case.tolerance is not None:
        return case.tolerance
    default = float(f"{0.002 * payoff_scale(case.query):.0e}")
    return min(default, value_tolerance(largest)) if largest else default


def require_same_case(comm: ranks.Comm, case: Case) -> None:
    """Refuse ranks that hold different cases. The fingerprint tells Python functions apart."""
    if ranks.size(comm) > 1:
        ranks.require_same(comm, "cases", case.to_tables() | {"the fingerprint": case.fingerprint()})


def _points(value: object, states: int) -> tuple[tuple[float, ...], ...]:
    entries = as_list(value)
    if not 1 <= len(entries) <= limits.POINTS:
        raise CaseError(f"check.points must list 1 to {limits.POINTS:,} points, not {len(entries):,}.")
    points = []
    for k, entry in enumerate(entries):
        parts = as_list(entry)
        if len(parts) != states:
            raise CaseError(
                f"check.points[{k}] must have {states} number(s), one per state, not {quote(entry)}. "
                f"Write points = {[[0.0] * states] if states > 1 else [0.0, 1.0]}, for example."
            )
        points.append(tuple(REAL(f"check.points[{k}]", part) for part in parts))
    return tuple(dict.fromkeys(points))


def _compare_at(value: object, steps: int) -> tuple[int, ...]:
    chosen = {whole_number(f"check.compare_at[{k}]", step, 1, steps) for k, step in enumerate(as_list(value))}
    if not chosen:
        raise CaseError("check.compare_at must list at least one step, not []. Leave it out to compare all.")
    return tuple(sorted(chosen))
