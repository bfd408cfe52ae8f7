"""Runs a side again while the values that it finds call for a tighter default tolerance."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from crosscheck.judging import sides
from crosscheck.judging.sides import Side
from crosscheck.judging.tolerance import Magnitude, tolerance_after
from crosscheck.judging.verdict import rothe_accuracy
from crosscheck.results.wording import rounded_up
from levysde import Case
from levysde.case import tolerance_of

if TYPE_CHECKING:
    from montecarlo import Estimate
    from rothe import Solution

# While the values cannot be told from zero, a solve gains three digits or more and a simulation about two.
_MOST_SOLVES = 3
_MOST_SIMULATIONS = 6
_MARGIN = 2  # on a budget that is forecast here, as the variance may have been underestimated


def rothe_tolerance(case: Case, side: Side) -> float:
    """Values that Rothe's method has not told from zero are zero to Monte Carlo, and set no tolerance."""
    return tolerance_of(case, Magnitude.of(case, side).largest)


def solved(case: Case, solve: Callable[[float], "Solution"]) -> "Solution":
    """A solution whose error is within its share of its own `rothe_tolerance`, if that can be had."""
    first = best = solve(rothe_accuracy(tolerance_of(case), case.query))
    side = sides.rothe_side(best)
    for _ in range(_MOST_SOLVES - 1):
        accuracy = rothe_accuracy(tolerance_after(case, side), case.query)
        if not best.reached or accuracy >= best.accuracy or side.error.max() <= accuracy:
            break
        again = solve(accuracy)
        if (finer := sides.rothe_side(again)).error.max() > side.error.max():
            break
        best, side = again, finer
    return best if rothe_tolerance(case, side) < tolerance_of(case) else first


def simulated(
    case: Case,
    simulate: Callable[[float, float | None, int], "Estimate"],
    width_for: Callable[[float], float],
    budget: float | None,
) -> tuple["Estimate", Side, float]:
    """An estimate that is narrow enough for the tolerance which its own values set, and that tolerance.

    `simulate` takes a width, a budget and the number of earlier rounds. `width_for` gives the width that
    a tolerance calls for. One budget covers all the rounds.
    """
    from montecarlo.estimate import BUDGET

    asked, left, spent = width_for(tolerance_of(case)), budget, 0.0
    found: list[tuple[Estimate, Side]] = []
    while True:
        latest = simulate(asked, left, len(found))
        outcome = sides.monte_carlo_side(case, latest, asked)
        found.append((latest, outcome))
        # A round that ran out of budget may be wider than the one before it.
        estimate, side = min(reversed(found), key=lambda pair: pair[1].band.max())
        tolerance = tolerance_after(case, side)
        width, spent = width_for(tolerance), spent + latest.work
        left = (budget or BUDGET) - spent
        in_vain = case.paths is not None or not outcome.fits(asked) or left <= latest.work
        if side.fits(width) or in_vain or len(found) == _MOST_SIMULATIONS:
            break
        asked = width
    needed = outcome.needed
    if side.fits(width):
        needed = None if side.bounded.all() else needed
    elif case.paths is None and (len(found) > 1 or width != asked):
        if outcome.fits(asked) and left <= latest.work:
            needed = _MARGIN * latest.work
        earlier = spent - latest.work if width == asked else max(spent, needed or 0)
        needed = needed and rounded_up(earlier + needed * (asked / width) ** 2)
    side = replace(sides.monte_carlo_side(case, estimate, width), needed=needed, notes=latest.notes)
    return estimate, side, tolerance


def round_checkpoint(checkpoint: Path, number: int) -> Path:
    """The checkpoint of a round after the first, which starts as a copy of the one before it.

    A narrower width may retune the samplers. In one file, the first round of a resumed run would then
    discard the work of the later ones.
    """
    names = [checkpoint, *(checkpoint.with_stem(f"{checkpoint.stem}-{k + 2}") for k in range(number))]
    if number and not names[-1].exists():
        with suppress(OSError):  # the simulation reports a folder that cannot be written
            shutil.copyfile(names[-2], names[-1])
    return names[-1]
