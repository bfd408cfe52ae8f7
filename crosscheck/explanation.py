"""A result in sentences: what was found, where, why, and what to change."""

import math

import numpy as np

from crosscheck import sides
from crosscheck.comparison import Comparison
from crosscheck.result import ErrorSource, MonteCarloRun
from crosscheck.verdict import Judgement
from crosscheck.wording import capitalised, counted, percent, size, to_precision


def summary(comparison: Comparison, simulation: MonteCarloRun | None) -> str:
    """The outcome in one plain sentence."""
    case, found, side = comparison.case, comparison.judgement, comparison.sides[0]
    rows, confidence = counted(case.rows, "row"), f"at {percent(case.confidence)} confidence"
    if found is None:
        word, widest = "Done" if side.reached else "Accuracy not reached", size(side.band.max())
        if simulation is None:
            return f"{word}: Rothe's method gives {rows} with an estimated error of at most {widest}."
        subject = "the plain Euler-Poisson chain" if simulation.law == "chain" else "the SDE"
        if not comparison.finite_variance:
            return f"{word}: Monte Carlo gives {rows} for {subject}, but no error bar can be trusted."
        return f"{word}: Monte Carlo gives {rows} for {subject} to within {widest}, {confidence}."
    both = ("Rothe's method" if side.name == sides.ROTHE else side.name) + " and Monte Carlo"
    tolerance = f"the tolerance of {comparison.tolerance:g}"
    if found.verdict == "confirmed":
        return (
            f"Confirmed: {both} agree to within {tolerance} on "
            f"{'all ' * (case.rows > 1)}{rows}, {confidence}."
        )
    if found.verdict == "refuted":
        return (
            f"Refuted: {both} differ by more than their errors explain on {found.differs.sum():,} of {rows}, "
            f"by up to {size(found.distance[found.differs].max())}, {confidence}."
        )
    if not comparison.finite_variance:
        return f"Inconclusive: without a finite variance, {both} can neither confirm nor refute each other."
    return (
        f"Inconclusive: no row shows that {both} differ beyond {tolerance}, but on "
        f"{(~found.within).sum():,} of {rows} the errors are too wide to show that they agree."
    )


def explanation(comparison: Comparison, simulation: MonteCarloRun | None) -> list[str]:
    """What stands behind the summary, a short paragraph at a time."""
    found = comparison.judgement
    if not comparison.finite_variance:
        return [
            "A standard error says nothing about the mean of a quantity without a "
            "finite variance, however many "
            "paths there are. Cap the payoff, as in min(f, cap), or make the driver's tails lighter."
        ]
    if found is None or simulation is None:
        return [] if comparison.sides[0].reached else [_dominant_error(comparison), _reaching(comparison)]
    if found.verdict == "refuted":
        return [
            _parting(comparison, found),
            _dominant_error(comparison),
            _after_refutation(comparison, found),
        ]
    if found.verdict == "inconclusive":
        return [
            _dominant_error(comparison),
            _settling(comparison, found, simulation),
            *_beyond_band(comparison, found),
        ]
    return _beyond_band(comparison, found)


def _largest_source(comparison: Comparison) -> ErrorSource:
    return max(comparison.budget(), key=lambda source: source.deciding)


def _dominant_error(comparison: Comparison) -> str:
    row, source = comparison.deciding_row, _largest_source(comparison)
    band = sum(side.band[row] for side in comparison.sides)
    distance = (
        f"the sides are {size(comparison.judgement.distance[row])} apart and " if comparison.judgement else ""
    )
    return (
        f"At the worst row ({comparison.place(row)}) {distance}the known errors add up to {size(band)}. "
        f"The largest is {source.side}'s {source.name}, {size(source.deciding)}."
    )


def _parting(comparison: Comparison, found: Judgement) -> str:
    points = len(comparison.case.points)
    start = int(np.argmax(found.differs)) // points * points
    row = start + int(np.argmax((found.distance * found.differs)[start : start + points]))
    values = " and ".join(
        f"{side.name} gives {to_precision(side.values[row], found.band[row])}" for side in comparison.sides
    )
    return (
        f"The sides first part at {comparison.place(row)}: {values}, which is "
        f"{size(found.distance[row])} apart "
        f"where their errors explain {size(found.band[row])}."
    )


def _after_refutation(comparison: Comparison, found: Judgement) -> str:
    case = comparison.case
    if (found.distance - found.band).max() <= comparison.tolerance:
        needed = _rounded_up(float((found.distance + found.band).max()))
        return (
            "The difference is real at this confidence, but it is not shown to exceed the "
            "tolerance: these numbers "
            f"would be confirmed at a tolerance of {needed:g}. Chance alone refutes up to "
            f"{percent(round(1 - case.confidence, 12))} of true cases, so see whether it "
            "stays with another --seed "
            "and more --paths."
        )
    if comparison.sides[0].name == sides.TABLE:
        return (
            "The difference exceeds the tolerance, and more paths will not remove it. "
            "Refine the table's solver, and "
            f"check that it takes {counted(case.steps, 'fully implicit step')} of length "
            f"{case.sde.horizon / case.steps:g}, compensates all jumps, and counts "
            "the payoff itself as step 0."
        )
    return (
        "The difference exceeds the tolerance, and more paths will not remove it: one "
        "side's error estimate is too "
        "small. Compare `crosscheck solve --accuracy` at two accuracies, and `crosscheck simulate` at two "
        "tolerances, to see which side moves. If the driver is your own, check that its "
        "density and its cumulant "
        "describe one process."
    )


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _reaching(comparison: Comparison) -> str:
    if comparison.sampled:
        return "Raise --budget, or --tolerance."
    return f"This case can be had to an --accuracy of {_rounded_up(float(comparison.sides[0].band.max())):g}."


def _settling(comparison: Comparison, found: Judgement, simulation: MonteCarloRun) -> str:
    """What would bring every band down to half the tolerance, where each row is within or differs."""
    (other, sampled), tolerance = comparison.sides, comparison.tolerance
    open_rows = ~found.within
    looser = (
        f"a --tolerance of {_rounded_up(float((found.distance + found.band).max())):g} "
        "would confirm these numbers"
    )
    if (error := other.error[open_rows].max()) >= 0.45 * tolerance:
        remedy = (
            f"Refine the table's solver until its error column is well below {size(tolerance / 2)}"
            if other.name == sides.TABLE
            else "Rothe's method could not be refined further; a smoother payoff or fewer points may help it"
        )
        return (
            f"{capitalised(other.name)}'s own error, {size(error)}, is what limits the "
            f"check. {remedy}. Or {looser}."
        )
    room = tolerance / 2 - other.error - sampled.sources[sides.SAMPLERS]
    if room[open_rows].min() <= 0:
        return f"More paths cannot reduce the samplers' error; {looser}."
    factor = float(
        (((sampled.band - sampled.sources[sides.SAMPLERS])[open_rows] / room[open_rows]) ** 2).max()
    )
    factor = min(max(factor, 1.5), 1e30)
    if comparison.case.paths is not None:
        paths = _rounded_up(factor * comparison.case.paths)
        return (
            f"About --paths {size(paths)} should settle it, or leave paths out to have "
            f"them chosen. Or {looser}."
        )
    spent = sum(level.cost for level in (*simulation.levels, *simulation.limit_levels))
    return f"A --budget of about {size(_rounded_up(2 * factor * spent))} steps should settle it. Or {looser}."


def _beyond_band(comparison: Comparison, found: Judgement) -> list[str]:
    """Rows that pass, although the sides are further apart than their errors explain."""
    beyond = found.within & (found.distance > found.band)
    if not beyond.any():
        return []
    row = int(np.argmax(np.where(beyond, found.distance - found.band, 0)))
    return [
        f"On {counted(int(beyond.sum()), 'row')} the sides are within the tolerance, yet "
        "further apart than their "
        f"errors explain: {size(found.distance[row])} against {size(found.band[row])} at "
        f"{comparison.place(row)}. "
        "A tighter tolerance may refute the case."
    ]
