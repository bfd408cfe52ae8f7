"""Which column of a table holds what: the step, each state, the value and the error."""

from collections.abc import Sequence

from crosscheck.results.wording import counted
from crosscheck.tables.parsing import folded
from levysde import SDE, CaseError
from levysde.errors import quote
from levysde.formula.scope import as_parsed, state_names

_SPELLINGS = {
    "step": ("step", "steps"),
    "value": ("value", "values", "rothe"),
    "error": ("error", "errors", "err", "rotheerror"),
}
_RESERVED = {word for spellings in _SPELLINGS.values() for word in spellings}
_ONE_STATE = ("y", "y1", "point")


def find_columns(headings: Sequence[str], sde: SDE) -> dict[str, int]:
    """The columns that are there, under the keys step, value, error, and the states' built-in names.

    A state's own name is looked for as it is spelt, then in any letter case if no other state could be meant,
    and last comes its built-in name. That comes first for a state with a name such as `value`.
    """
    keys, loose = state_names(sde.states), [*map(folded, headings)]
    exact, alike = [*map(as_parsed, headings)], [*map(folded, sde.names), *keys]
    own = dict(zip(keys, sde.names, strict=False))
    built_in = {key: _ONE_STATE if sde.states == 1 else (key,) for key in keys}
    columns: dict[str, int] = {}

    def take(key: str, words: Sequence[str], cells: list[str]) -> None:
        places = (k for word in words if word in cells for k, cell in enumerate(cells) if cell == word)
        if key not in columns and (k := next((k for k in places if k not in columns.values()), -1)) >= 0:
            columns[key] = k

    for key, name in own.items():
        take(key, built_in[key] if folded(name) in _RESERVED else (), loose)
        take(key, [name], exact)
    for key, name in own.items():
        take(key, [folded(name)] if alike.count(folded(name)) == 1 else (), loose)
    for key, words in (built_in | _SPELLINGS).items():
        take(key, words, loose)
    return columns


def required_columns(headings: Sequence[str], sde: SDE) -> dict[str, int]:
    """The columns, or a `CaseError` if one is missing or is there twice. Step and error may be left out."""
    columns, keys = find_columns(headings, sde), state_names(sde.states)
    plain = sde.names and not _RESERVED & {*map(folded, sde.names)}
    shown = dict(zip(keys, sde.names if plain else keys, strict=True)) | {"value": "value"}
    rule = f"The columns must be step, {', '.join(shown.values())} and, if you have it, error."
    if not columns:
        raise CaseError(f"has no header. {rule}")
    if missing := [name for key, name in shown.items() if key not in columns]:
        raise CaseError(f"has no column {missing[0]!r} among {quote(headings)}. {rule}")
    unread = {folded(heading) for k, heading in enumerate(headings) if k not in columns.values()}
    for heading in (headings[k] for k in columns.values()):
        if headings.count(heading) > 1 or (folded(heading) in unread and heading not in sde.names):
            raise CaseError(f"has two columns named {folded(heading)!r}. Keep one. {rule}")
    if (beyond := f"y{sde.states + 1}") in unread:
        raise CaseError(f"has a column {beyond!r}, but the case has {counted(sde.states, 'state')}. {rule}")
    return columns
