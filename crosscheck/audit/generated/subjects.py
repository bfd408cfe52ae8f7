"""Which generated problems a subject of the audit stands for."""

from crosscheck.audit.generated.kinds import KINDS
from crosscheck.audit.generated.problem import kind_of
from levysde import CaseError
from levysde.errors import quote, suggestion
from levysde.support.validation import whole_number

ALL = "generated"
NAMES = (ALL, *KINDS)


def is_generated(word: str) -> bool:
    """Whether the word is meant as `generated`, a kind, or kind:number."""
    kind, _, number = word.partition(":")
    return kind in NAMES or (kind.isidentifier() and number.isdecimal())


def problems_named(word: str, numbers: range) -> list[tuple[str, int]]:
    """The kind and the number of each problem: all in the range, those of one kind, or the one named."""
    kind, colon, digits = word.partition(":")
    if kind not in NAMES:
        raise CaseError(f"there is no kind of generated problem {quote(kind)}. {suggestion(kind, NAMES)}")
    if colon:
        number = whole_number(f"the number in {quote(word)}", digits, 0, 2**64 - 1)
        return [(kind_of(number) if kind == ALL else kind, number)]
    chosen = [(kind_of(number), number) for number in numbers if kind in (ALL, kind_of(number))]
    if not chosen:
        raise CaseError(
            f"the problems {numbers[0]} to {numbers[-1]} include none of the kind {kind}. "
            f"Raise --problems to {len(KINDS)} or more, or name one, such as {kind}:{numbers[0]}."
        )
    return chosen
