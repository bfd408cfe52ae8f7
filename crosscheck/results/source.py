"""A case together with where it came from, which messages and the repeating command need."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from crosscheck.results.result import load_result
from levysde import Case, CaseError, case_from_tables
from levysde.casefile import read_toml
from levysde.errors import error_prefix, quote
from levysde.support.text import printable


@dataclass(frozen=True)
class Source:
    """The case departs from its file in the `overrides`, which are keys of [check], and the `parameters`."""

    case: Case
    path: str | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, str] = field(default_factory=dict)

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
    def read(
        cls, path: str, overrides: Mapping[str, Any], parameters: Mapping[str, str] | None = None
    ) -> "Source":
        """From a case file, or from a stored result."""
        tables = load_result(path).case if Path(path).suffix.lower() == ".json" else read_toml(Path(path))

        def blaming(flags: list[str]) -> AbstractContextManager[None]:
            return error_prefix(f"{printable(path)}{' with ' * bool(flags)}{', '.join(flags)}: ")

        with blaming(["--set"] if parameters else []):
            case = case_from_tables(tables, parameters=parameters)
        if overrides:
            with blaming([f"--{key.replace('_', '-')}" for key in overrides]):
                case = case.replace(**overrides)
        return cls(case, path, overrides, parameters or {})

    def limit_alone(self) -> "Source":
        """The same problem, of which only E f(Y_T) is asked."""
        asked = {"steps": None, "compare_at": None, "limit": True}
        kept = {key: value for key, value in self.overrides.items() if key not in asked}
        return replace(self, case=self.case.replace(**asked), overrides=kept)

    def errors_prefixed(self) -> AbstractContextManager[None]:
        """Put the file's name in front of any `CaseError` raised inside."""
        return error_prefix("" if self.path is None else f"{printable(self.path)}: ")


CaseLike: TypeAlias = Case | str | PathLike[str] | Source
