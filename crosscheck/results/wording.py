"""Numbers and counts as sentences and tables show them."""

import math
from collections.abc import Sequence

UNBOUNDED = 1e300  # stands for an infinite error, which JSON cannot hold


def size(value: float) -> str:
    """An error or a difference, to two digits: 0.012, 4.1e-3."""
    if value >= UNBOUNDED:
        return "unbounded"
    if value == 0 or 0.01 <= abs(value) < 1000:
        return f"{float(f'{value:.2g}'):g}"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def to_precision(value: float, error: float) -> str:
    """A value with the digits that its error leaves meaningful, and one more."""
    error = max(error, 1e-13 * abs(value))
    if not 1e-14 < error < 1e6:
        return f"{value:.6g}"
    return f"{value:z.{max(1 - math.floor(math.log10(error)), 0)}f}"


def rounded_up(value: float) -> float:
    """To two digits, for a figure that is advised."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def duration(seconds: float) -> str:
    """A forecast, in the unit that suits it: 40 s, 3 min, 2.5 h."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{size(seconds / 3600)} h"


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def states_named(names: Sequence[str]) -> str:
    """The state as a whole: S, or (S, v). It is y unless the case has names of its own."""
    if not names or list(names) == [f"y{k + 1}" for k in range(len(names))]:
        return "y"
    return _listed(names)


def coordinates(point: Sequence[float], digits: int = 6) -> str:
    return _listed([f"{part:.{digits}g}" for part in point])


def describe_point(point: Sequence[float], names: Sequence[str]) -> str:
    return f"{states_named(names)} = {coordinates(point)}"


def _listed(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def headline(verdict: str | None, reached: bool) -> str:
    """The verdict or, for one side alone, whether it reached the accuracy asked of it."""
    return capitalised(verdict or ("done" if reached else "accuracy not reached"))
