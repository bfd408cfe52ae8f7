"""Which generated problems a subject of the audit stands for."""

from crosscheck.audit.generated.kinds import KINDS, SERIES
from crosscheck.audit.generated.problem import kind_of
from levysde import CaseError
from levysde.errors import quote, suggestion
from levysde.support.validation import whole_number

NAMES = (*SERIES, *KINDS)


def is_generated(word: str) -> bool:
    """Whether the word is meant as a series, a kind, or kind:number."""
    kind, _, number = word.partition(":")
    return kind in NAMES or (kind.isidentifier() and number.isdecimal())


def problems_named(word: str, numbers: range) -> list[tuple[str, int]]:
    """The kind and the number of each problem: those of a series or a kind in the range, or the one named."""
    kind, colon, digits = word.partition(":")
    if kind not in NAMES:
        raise CaseError(f"there is no kind of generated problem {quote(kind)}. {suggestion(kind, NAMES)}")
    series = next(name for name, kinds in SERIES.items() if kind == name or KINDS.get(kind) in kinds)
    if colon:
        number = whole_number(f"the number in {quote(word)}", digits, 0, 2**64 - 1)
        return [(kind_of(number, series) if kind == series else kind, number)]
    chosen = [(kind_of(n, series), n) for n in numbers if kind in (series, kind_of(n, series))]
    if not chosen:
        raise CaseError(
            f"the problems {numbers[0]} to {numbers[-1]} include none of the kind {kind}. "
            f"Raise --problems to {len(SERIES[series])} or more, or name one, such as {kind}:{numbers[0]}."
        )
    return chosen
