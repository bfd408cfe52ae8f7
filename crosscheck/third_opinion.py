"""What the spectral reference says about two sides, and which known mistake a wrong one resembles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crosscheck import sides, spectral
from crosscheck.comparison import Comparison
from crosscheck.sides import Side
from crosscheck.wording import capitalised, size
from levysde import Case, CaseError
from levysde.arrays import Array

_NAME = "the spectral reference"
_RESEMBLANCE = 0.1  # a mistake fits if it leaves at most this share of the gap unexplained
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
    try:
        reference = _reference(comparison.case)
    except (spectral.NotConverged, CaseError) as reason:
        return Opinion(None, (f"The spectral reference has no opinion here: {str(reason).rstrip('.')}.",))
    off = [side for side in comparison.sides if _excess(side, reference).max() > 0]
    if not comparison.finite_variance:
        off = [side for side in off if side is comparison.other]
    findings = [_standing(comparison, reference, off)]
    findings += [finding for side in off for finding in _resemblance(comparison.case, side, reference)]
    return Opinion(reference, tuple(findings))


def _reference(case: Case) -> Side:
    parts = [spectral.reference(case), *([spectral.limit(case)] if case.limit else [])]
    values = np.concatenate([part.values for part in parts], axis=None)
    error = np.concatenate([part.errors for part in parts], axis=None)
    return Side(_NAME, values, error, 0 * error, {"truncation": error})


def _gap(side: Side, reference: Side) -> Array:
    return np.abs(side.values - reference.values)


def _excess(side: Side, reference: Side) -> Array:
    """How far a side is from the reference, beyond the errors that both admit to."""
    return _gap(side, reference) - side.band - reference.error


def _standing(comparison: Comparison, reference: Side, off: list[Side]) -> str:
    gaps = ", and ".join(f"{size(_gap(side, reference).max())} from {side.name}" for side in comparison.sides)
    measured = (
        "The spectral reference shares no discretisation with either side, and is good to "
        f"{size(reference.error.max())}. It is at most {gaps}."
    )
    # A table without an error column is never exact, so only a gap that matters is held against it.
    if len(off) == 2 and _gap(off[0], reference).max() < _RESEMBLANCE * _gap(off[1], reference).max():
        off = off[1:]
    if len(off) == 2:
        return f"{measured} Both sides are further from it than their errors allow."
    if off:
        worst = comparison.place(int(np.argmax(_excess(off[0], reference))))
        return (
            f"{measured} So {off[0].name} is the side that is off by more than its "
            f"own error, most at {worst}."
        )
    if comparison.verdict == "refuted":
        return f"{measured} That is too coarse to say which side is off."
    return (
        f"{measured} It finds no fault with "
        f"{'either side' if comparison.finite_variance else comparison.sides[0].name}."
    )


def _resemblance(case: Case, side: Side, reference: Side) -> list[str]:
    """The first known mistake that accounts for a side's values."""
    count = len(case.reported_steps) * len(case.points)
    gap = _gap(side, reference)[:count].max()
    if (
        side.name == sides.ROTHE
        or _excess(side, reference)[:count].max() <= 0
        or gap < 10 * reference.error.max()
    ):
        return []
    for mistake, values in _mistakes(case, reference.values[:count].reshape(-1, len(case.points))):
        left = np.abs(side.values[:count] - values.ravel()) - side.band[:count]
        if not np.isnan(left).all() and np.nanmax(left) <= _RESEMBLANCE * gap:
            return [f"{capitalised(side.name)} matches {mistake}."]
    return []


def _mistakes(case: Case, truth: Array) -> Iterator[tuple[str, Array]]:
    """Neighbours of the true table, the cheapest first; NaN where one is not known."""
    known = {0: case.killed_payoff(case.starts), **dict(zip(case.reported_steps, truth, strict=True))}
    for shift, word in ((-1, "before"), (1, "after")):
        shifted = [known.get(step + shift, np.nan * truth[0]) for step in case.reported_steps]
        yield f"the step {word} each of its own. Count the payoff itself as step 0", np.array(shifted)
    for law, mistake in _LAWS.items():
        if law != "separate" or len(case.sde.drivers) > 1:
            try:
                yield mistake, spectral.reference(case, law=law).values
            except (spectral.NotConverged, CaseError):
                continue
