"""The rules that turn measurements into findings. Wide intervals weaken a finding and never make one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from crosscheck.paper.records import FAILS, HOLDS, SHARP, UNDECIDED, Evidence, Finding, Measurement, Series

CONFIDENCE = 0.99  # of every interval on a single number
Z = float(ndtri((1 + CONFIDENCE) / 2))
# Rates are asymptotic, so a slope at finite n may be this far from its limit. It is half of what a
# factor log n adds to the slope over the ranges used.
MARGIN = 0.1
FALSE_ALARM = 1e-4  # the chance that a true identity is found false, for all its rows together


def slope(series: Series, what: str = "slope", divisor: ArrayLike = 1.0) -> Measurement | None:
    """The least-squares slope of log(y/divisor) on log x; None if some y is lost in its error.

    With u = log x and v = log(y/divisor), both centred, the slope is Σ wᵢvᵢ for wᵢ = uᵢ/Σu². To first order
    an error eᵢ in yᵢ moves it by wᵢeᵢ/yᵢ: standard errors add in squares, and bounds add as they are.

    Sampled points must be independent. Their interval comes from their standard errors or, if it is wider,
    from the residuals, which take in any curvature. Without noise it is Student's, from the residuals.
    """
    y, errors = np.array(series.y), np.array(series.errors)
    if not (y > Z * errors).all():
        return None
    u, v = np.log(series.x), np.log(y / np.asarray(divisor))
    u, v = u - u.mean(), v - v.mean()
    weights, freedom = u / (u @ u), len(u) - 2
    fitted = weights @ v
    shifts = np.abs(weights) * errors / y
    scatter = np.linalg.norm(v - fitted * u) / np.sqrt(freedom * (u @ u))
    if series.kind == "sampled":
        return Measurement.around(what, fitted, Z * max(np.linalg.norm(shifts), scatter))
    return Measurement.around(what, fitted, shifts.sum() + stdtrit(freedom, (1 + CONFIDENCE) / 2) * scatter)


def rate(series: Series, power: float, what: str = "slope", divisor: ArrayLike = 1.0) -> Evidence:
    """Whether y/divisor is O(x^power), and whether it is no smaller than that."""
    low, high = power - MARGIN, power + MARGIN
    rule = f"The rate holds if the slope's interval lies below {high:g}, and is sharp if also above {low:g}."
    rule, fitted = rule.replace("-", "−"), slope(series, what, divisor)
    if fitted is None:
        return Evidence(UNDECIDED, (), "A point is lost in its own error, so no slope can be fitted.")
    finding: Finding
    if fitted.high <= high:
        finding = SHARP if fitted.low >= low else HOLDS
    else:
        finding = FAILS if fitted.low > high else UNDECIDED
    return Evidence(finding, (fitted,), rule)


def between(measured: Measurement | None, low: float, high: float, rule: str) -> Evidence:
    """Whether a measured number lies in [low, high]."""
    if measured is None:
        return Evidence(UNDECIDED, (), rule)
    inside = low <= measured.low and measured.high <= high
    outside = measured.high < low or high < measured.low
    finding: Finding = HOLDS if inside else FAILS if outside else UNDECIDED
    return Evidence(finding, (measured,), rule)


def level(series: Series, what: str = "slope") -> Evidence:
    """Whether y neither grows nor falls with x."""
    rule = f"It is level if the slope's interval lies within {MARGIN:g} of 0."
    return between(slope(series, what), -MARGIN, MARGIN, rule)


def identity(
    differences: ArrayLike, stderr: ArrayLike, bounds: ArrayLike = 0.0, *, within: float, what: str
) -> Evidence:
    """Whether all the differences are 0, given their standard errors and bounds on any other error.

    Each of the m differences has the band z·stderr + bound, where z is the normal quantile of
    1 - `FALSE_ALARM`/2m (Bonferroni). One outside its band refutes the identity. Otherwise it holds if no
    band is wider than `within`.
    """
    gaps, noise, known = (part.ravel() for part in np.broadcast_arrays(differences, stderr, bounds))
    bands = -ndtri(FALSE_ALARM / (2 * len(gaps))) * noise + known
    sizes = np.abs(gaps)
    low, high = float(np.maximum(sizes - bands, 0).max()), float((sizes + bands).max())
    finding: Finding = FAILS if low > 0 else HOLDS if bands.max() <= within else UNDECIDED
    rule = f"It holds if every difference is within its band, at {1 - FALSE_ALARM:.2%} for all together, "
    rule += f"and no band is wider than {within:g}."
    return Evidence(finding, (Measurement(what, float(sizes.max()), low, high),), rule)


def agreement(measured: Sequence[Series], exact: Sequence[Series], *, within: float) -> Evidence:
    """Whether sampled series equal their formulas, to that relative precision."""
    y, errors = np.hstack([[series.y, series.errors] for series in measured])
    truth = np.hstack([series.y for series in exact])
    return identity(y / truth - 1, errors / np.abs(truth), within=within, what="largest relative difference")


def together(*parts: Evidence) -> Evidence:
    """The weakest of several findings. It is sharp if all hold and the first is sharp."""
    found = [part.finding for part in parts]
    finding: Finding = FAILS if FAILS in found else UNDECIDED if UNDECIDED in found else found[0]
    measurements = tuple(measured for part in parts for measured in part.measurements)
    return Evidence(finding, measurements, " ".join(dict.fromkeys(part.rule for part in parts)))
