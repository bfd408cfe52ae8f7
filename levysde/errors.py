"""The two errors that are the user's to fix. Anything else that is raised is a defect."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class CaseError(ValueError):
    """The input is wrong or cannot be solved. The message gives the rule, the value and the fix."""


class SetupError(RuntimeError):
    """The machine or the installation cannot do what was asked."""


def out_of_memory(error: MemoryError) -> str:
    """What to tell the user, after a colon."""
    cause = f" ({str(error).rstrip('.')})" if str(error) else ""
    return f"out of memory{cause}. Ask for less accuracy or fewer rows, or use more memory or more ranks."


@contextmanager
def error_prefix(prefix: str) -> Iterator[None]:
    """Put the place (a file, a table) in front of any `CaseError` raised inside."""
    try:
        yield
    except CaseError as error:
        raise CaseError(f"{prefix}{error}") from None


def quote(value: object) -> str:
    """A user's value as a message may quote it: short, and with control characters escaped."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and abs(value) >= 10**40:
        return "a number of over 40 digits"
    text = repr(float(value)) if isinstance(value, float) else repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, or else lists them all."""
    spelt = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower()[:80], spelt, n=1)
    if nearest:
        return f"Did you mean {spelt[nearest[0]]!r}?"
    return f"The choices are {', '.join([*spelt.values()][:40])}{', ...' * (len(spelt) > 40)}."
