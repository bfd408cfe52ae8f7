"""Numbers and counts as sentences and tables show them."""

import math


def size(value: float) -> str:
    """An error or a difference, to two digits: 0.012, 4.1e-3."""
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


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
