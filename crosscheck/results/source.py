"""A case together with where it came from, which messages and the repeating command need."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from crosscheck.results.result import load_result
from levysde import Case, CaseError, case_from_tables, load_case
from levysde.errors import error_prefix, quote
from levysde.support.text import printable


@dataclass(frozen=True)
class Source:
    """`overrides` are the keys of [check] in which the case departs from its file."""

    case: Case
    path: str | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, case: "CaseLike") -> "Source":
        if isinstance(case, Source):
            return case
        if isinstance(case, Case):
            return cls(case)
        if isinstance(case, str | PathLike):
            return cls.read(os.fspath(case), {})
        raise CaseError(f"case must be a levysde.Case or the path of a case file, not {quote(case)}.")

    @classmethod
    def read(cls, path: str, overrides: Mapping[str, Any]) -> "Source":
        """From a case file, or from a stored result."""
        if Path(path).suffix.lower() == ".json":
            tables = load_result(path).case
            with error_prefix(f"{printable(path)}: "):
                case = case_from_tables(tables)
        else:
            case = load_case(path)
        if overrides:
            options = ", ".join(f"--{key.replace('_', '-')}" for key in overrides)
            with error_prefix(f"{printable(path)} with {options}: "):
                case = case.replace(**overrides)
        return cls(case, path, overrides)

    def errors_prefixed(self) -> AbstractContextManager[None]:
        """Put the file's name in front of any `CaseError` raised inside."""
        return error_prefix("" if self.path is None else f"{printable(self.path)}: ")


CaseLike: TypeAlias = Case | str | PathLike[str] | Source
