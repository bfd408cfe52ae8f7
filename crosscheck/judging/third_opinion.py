"""What the spectral reference says about two sides, and which known mistake a wrong one resembles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from crosscheck import spectral
from crosscheck.judging import sides
from crosscheck.judging.comparison import Comparison
from crosscheck.judging.sides import Side
from crosscheck.results.wording import capitalised, size, to_precision
from crosscheck.spectral.refinement import Allowance
from levysde import Case, CaseError
from levysde.support.arrays import Array

_NAME = "the spectral reference"
_CLEAR = 10  # in a gap of fewer of its own errors, the reference could not resolve the share below
_RESEMBLANCE = 0.1  # a mistake fits if it leaves at most this share of the gap unexplained
# One effort serves the table, the limit and the mistakes. It pays for the largest dense grid twice, and
# a result that is useful already is not refined on that grid.
_EFFORT, _POLISH = 20.0, 3.0
_LAWS: dict[spectral.Law, str] = {
    "fixed": "E f(Y) at the fixed times iT/n. Rothe's iterates belong to gamma-distributed times: "
    "take exactly one implicit Euler step per row",
    "chain": "the plain Euler-Poisson chain, which is O(1/n) from Y unless the coefficient is constant. "
    "Refine the chain between the arrivals",
    "separate": "the plain chain with a separate clock for each driver. Draw all "
    "drivers at one exponential time",
}


@dataclass(frozen=True)
class Opinion:
    reference: Side | None
    findings: tuple[str, ...]


def consult(comparison: Comparison) -> Opinion:
    case, effort = comparison.case.replace(tolerance=comparison.tolerance), Allowance(_EFFORT, _POLISH)
    try:
        reference = spectral_side(case, effort=effort)
    except (spectral.NotConverged, CaseError) as reason:
        return Opinion(None, (f"The spectral reference has no opinion here: {str(reason).rstrip('.')}.",))
    off = [side for side in comparison.sides if _excess(side, reference).max() > 0]
    if not comparison.finite_variance:
        off = [side for side in off if side is comparison.deterministic]
    findings = [_standing(comparison, reference, off)]
    findings += _unbounded(comparison, reference)
    findings += [finding for side in off for finding in _resemblance(case, side, reference, effort)]
    return Opinion(reference, tuple(findings))


def spectral_side(case: Case, **options: Any) -> Side:
    """The reference for all of a case's rows. The options are those of `spectral.reference`."""
    parts = [spectral.reference(case, **options), *([spectral.limit(case, **options)] if case.limit else [])]
    values = np.concatenate([part.values for part in parts], axis=None)
    return Side.noiseless(_NAME, values, np.concatenate([part.errors for part in parts], axis=None))


def _gap(side: Side, reference: Side) -> Array:
    return np.abs(side.values - reference.values)


def _excess(side: Side, reference: Side) -> Array:
    """How far a side is from the reference, beyond the errors that both admit to."""
    return _gap(side, reference) - side.band - reference.error


def _standing(comparison: Comparison, reference: Side, off: list[Side]) -> str:
    gaps = ", and ".join(f"{size(_gap(side, reference).max())} from {side.name}" for side in comparison.sides)
    measured = (
        "The spectral reference shares no discretisation with either side, "
        f"and is good to {size(reference.error.max())}. It is at most {gaps}."
    )
    # A table without an error column is never exact, so only a gap that matters is held against it.
    if len(off) == 2 and _gap(off[0], reference).max() < _RESEMBLANCE * _gap(off[1], reference).max():
        off = off[1:]
    if len(off) == 2:
        return f"{measured} Both sides are further from it than their errors allow."
    if off:
        worst = comparison.place(int(np.argmax(_excess(off[0], reference))))
        return (
            f"{measured} So {off[0].name} is the side that is off by more than its own error, "
            f"most at {worst}."
        )
    if comparison.verdict == "refuted":
        return f"{measured} That is too coarse to say which side is off."
    sound = [side for side in comparison.sides if _has_bounds(comparison, side)]
    if not sound:
        return measured
    return f"{measured} It finds no fault with {'either side' if len(sound) == 2 else sound[0].name}."


def _has_bounds(comparison: Comparison, side: Side) -> bool:
    return bool(side.bounded.all()) and (comparison.finite_variance or side is comparison.deterministic)


def _unbounded(comparison: Comparison, reference: Side) -> list[str]:
    """No value is outside an unbounded error, so there the reference's own value is what helps."""
    findings = []
    for side in comparison.sides:
        if not side.bounded.all():
            row = int(np.argmax(np.where(side.bounded, -1, _gap(side, reference))))
            ours, theirs = (to_precision(one.values[row], reference.error[row]) for one in (reference, side))
            findings.append(
                f"Where {side.name} has no error bound, the two are furthest apart at "
                f"{comparison.place(row)}: the reference gives {ours}, and {side.name} {theirs}."
            )
    return findings


def _resemblance(case: Case, side: Side, reference: Side, effort: Allowance) -> list[str]:
    """The first known mistake that accounts for a side's values."""
    if not (count := len(case.reported_steps) * len(case.points)):
        return []
    gap = _gap(side, reference)[:count][side.bounded[:count]].max(initial=0)
    unclear = _excess(side, reference)[:count].max() <= 0 or gap < _CLEAR * reference.error.max()
    if side.name == sides.ROTHE or unclear:
        return []
    truth = reference.values[:count].reshape(-1, len(case.points))
    for mistake, values in _mistakes(case, truth, _RESEMBLANCE**2 * gap, effort):
        left = np.abs(side.values[:count] - values.ravel()) - side.band[:count]
        left[~side.bounded[:count]] = np.nan
        if not np.isnan(left).all() and np.nanmax(left) <= _RESEMBLANCE * gap:
            return [f"{capitalised(side.name)} matches {mistake}."]
    return []


def _mistakes(case: Case, truth: Array, accuracy: float, effort: Allowance) -> Iterator[tuple[str, Array]]:
    """Neighbours of the true table, the cheapest first; NaN where one is not known."""
    known = {0: case.killed_payoff(case.starts), **dict(zip(case.reported_steps, truth, strict=True))}
    for shift, word in ((-1, "before"), (1, "after")):
        shifted = [known.get(step + shift, np.nan * truth[0]) for step in case.reported_steps]
        yield f"the step {word} each of its own. Count the payoff itself as step 0", np.array(shifted)
    for law, mistake in _LAWS.items():
        if law != "separate" or len(case.query.dynamics.noises) > 1:
            try:
                yield mistake, spectral.reference(case, law=law, accuracy=accuracy, effort=effort).values
            except (spectral.NotConverged, CaseError):
                continue
