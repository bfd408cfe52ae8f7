"""From a kind and a number to cases with their true values."""

from dataclasses import dataclass

import numpy as np

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.kinds import GENERAL, KINDS, SERIES
from crosscheck.audit.generated.model import Exact, Model, Twins, Units
from crosscheck.audit.generated.quadrature import at_gamma_times
from crosscheck.audit.generated.records import CONFIDENCE
from levysde import Case
from levysde.support.arrays import Array

_STEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_TOLERANCE = (0.02, 0.03)  # of the largest true value: loose enough for a problem to take about a second
_LEAST_SIZE = 0.2  # stands for the largest true value where all are small by chance
_TWINS_SIZE = 0.5  # stands for it where none is known: the twins' payoffs lie between 0 and 1
_LIMIT_ALONE = 0.2  # the share of the general problems that have no steps, beside those that cannot have any
_ROUNDING = 1e-11  # of the largest true value: what special functions and a change of units may lose


@dataclass(frozen=True, eq=False)
class GeneratedProblem:
    """One case with its true value in every row, or two cases whose values are in a known ratio.

    `accuracy` bounds the error of `truth`, and for twins what rounding may put between them.
    """

    cases: tuple[Case, ...]
    truth: Array | None
    accuracy: float
    ratio: float = 1.0


def kind_of(number: int, series: str = "generated") -> str:
    """The kinds take turns, so that any run of consecutive numbers has its share of each."""
    return SERIES[series][number % len(SERIES[series])].__name__


def generate(kind: str, number: int) -> GeneratedProblem:
    """The problem of that kind and number. Half are in odd units, and about half ask for the limit."""
    draw = Draws(number)
    steps = draw.choice(*_STEPS)
    drawn = KINDS[kind](draw, steps)
    model = drawn.first if isinstance(drawn, Twins) else drawn
    reported = sorted({steps, *(draw.choice(*range(1, steps + 1)) for _ in range(draw.choice(0, 1, 2)))})
    asked = {"steps": steps, "compare_at": reported, "limit": draw.chance(0.45) or model.needs_limit}
    share = draw.uniform(*_TOLERANCE)

    def case(model: Model, size: float, seed: int) -> Case:
        effort = {"tolerance": rounded(share * size), "confidence": CONFIDENCE, "seed": seed % 2**64}
        return model.case(title=f"{kind}:{number}", **asked, **effort)

    if isinstance(drawn, Twins):  # on different seeds, so that their errors are independent
        cases = case(model, _TWINS_SIZE, number), case(drawn.second, _TWINS_SIZE * drawn.ratio, ~number)
        return GeneratedProblem(cases, None, _ROUNDING, drawn.ratio)

    exact = model.exact or _from_mean(model, steps)
    if exact.limit is None:
        asked["limit"] = False
    elif exact.iterates is None or (KINDS[kind] in SERIES[GENERAL] and draw.chance(_LIMIT_ALONE)):
        asked, reported = {"limit": True}, []
    rows = [] if exact.iterates is None else [exact.iterates[step - 1] for step in reported]
    truth = np.array([*rows, exact.limit] if asked["limit"] else rows)
    size = max(float(np.abs(truth).max()), _LEAST_SIZE)
    units = Units.random(draw) if draw.chance(0.5) else Units()
    return GeneratedProblem(
        (case(units.of(model), units.payoff * size, number),),
        units.payoff * truth.ravel(),
        units.payoff * (exact.error + _ROUNDING * size),
    )


def _from_mean(model: Model, steps: int) -> Exact:
    assert model.mean is not None
    iterates, change = at_gamma_times(
        model.mean, steps / model.horizon, range(1, steps + 1), model.time_scale
    )
    return Exact(iterates, model.mean(np.array([[model.horizon]]))[0], change)
