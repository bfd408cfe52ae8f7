"""Study files: which cases to run, and over which values of their keys."""

import glob
import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context, Decimal
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

from crosscheck.batch.sweep import as_json, as_text, canonical, digest, read_sweep, with_settings
from levysde import limits
from levysde.casefile import checked_keys, read_toml
from levysde.errors import CaseError, error_prefix, quote
from levysde.support.text import printable
from levysde.support.validation import Range, as_list

_CONFIDENCE = Range(0.5, 1, "[)", "it is a probability, such as 0.99")


@dataclass(frozen=True)
class JobSpec:
    """One case file, by its path from the study, with one value for each swept key.

    `written` are the file's tables, and `overrides` the keys that every job of the study gets.
    """

    case: str
    settings: dict[str, Any]
    written: dict[str, Any]
    overrides: dict[str, Any]

    def tables(self) -> dict[str, Any]:
        return with_settings(with_settings(self.written, self.settings), self.overrides)

    @property
    def name(self) -> str:
        """The job's folder: the same in every run, whatever else the study lists.

        Plain letters make it readable and safe on any file system; the digest makes it unique.
        """
        settings = (f"{key.split('.')[-1]}-{as_text(value)}" for key, value in self.settings.items())
        words = "_".join([PurePosixPath(self.case).stem, *settings])
        plain = unicodedata.normalize("NFKD", words).encode("ascii", "ignore").decode()
        slug = re.sub(r"[^\w.+-]+", "_", plain)[:80].strip("._-+") or "job"
        return f"{slug}_{digest([self.case, self.settings])[:10]}"


def job_label(case: str, settings: Mapping[str, Any]) -> str:
    """A job, as a message names it."""
    given = ", ".join(f"{key} = {quote(value)}" for key, value in settings.items())
    return printable(f"{case} with {given}" if given else case)


@dataclass(frozen=True)
class StudyFile:
    """A study file as read."""

    path: Path
    title: str
    cases: dict[str, dict[str, Any]]
    sweep: dict[str, list[Any]]
    overrides: dict[str, Any]
    confidence: float | None

    @property
    def size(self) -> int:
        return len(self.cases) * math.prod(map(len, self.sweep.values()))

    @property
    def digest(self) -> str:
        """Of all that decides the jobs and their order."""
        return digest([[*self.cases.items()], [*self.sweep.items()], self.overrides, self.confidence])

    def jobs(self) -> Iterator[JobSpec]:
        for case, *values in product(self.cases, *self.sweep.values()):
            yield JobSpec(case, dict(zip(self.sweep, values, strict=True)), self.cases[case], self.overrides)

    @property
    def least_confidence(self) -> float:
        """What each job needs for the whole study to hold, however the jobs are correlated (Bonferroni).

        Each job's share of the risk is cut to two digits, so that reports can state it exactly.
        """
        if self.confidence is None:
            return 0.0
        share = Context(prec=2, rounding=ROUND_DOWN).divide(1 - Decimal(str(self.confidence)), self.size)
        return float(1 - share)


def load_study(path: Path, overrides: dict[str, Any], confidence: float | None) -> StudyFile:
    """Read a study and its case files. Every job gets the `overrides`; `confidence` replaces the study's."""
    tables = read_toml(path)
    with error_prefix(f"{printable(str(path))}: "):
        if _has(tables, "sde") and not _has(tables, "cases"):
            raise CaseError(
                "is a case, not a study. Give it to `crosscheck run`, or list it in a study file: "
                f"cases = [{as_json(printable(path.name))}]."
            )
        if not _has(tables, "cases") and isinstance(tables.get("sweep"), Mapping):
            read_sweep(tables["sweep"])  # says so if `cases` has slipped under the heading
        top = checked_keys("", tables, ("cases",), ("sweep", "title", "study_confidence"))
        title = top.get("title", "")
        if not isinstance(title, str):
            raise CaseError(f"title must be text in quotes, not {quote(title)}.")
        sweep = read_sweep(top.get("sweep", {}))
        for key in overrides.keys() & map(canonical, sweep):
            raise CaseError(f"{key} is swept, so it cannot also be set for all jobs. Leave out one of them.")
        confidence = top.get("study_confidence") if confidence is None else confidence
        if confidence is not None:
            confidence = _CONFIDENCE("study_confidence", confidence)
        study = StudyFile(path, title, _read_cases(path, top["cases"]), sweep, overrides, confidence)
        if study.size > limits.JOBS:
            raise CaseError(
                f"the cases and the sweep make {study.size:,} jobs; the limit is {limits.JOBS:,}. "
                "Split the study."
            )
    return study


def _has(tables: Mapping[str, Any], key: str) -> bool:
    return any(typed.strip().lower() == key for typed in tables)


def _read_cases(study: Path, patterns: object) -> dict[str, dict[str, Any]]:
    cases: dict[str, dict[str, Any]] = {}
    seen = {study.resolve()}
    for k, pattern in enumerate(as_list(patterns)):
        if not isinstance(pattern, str) or not pattern.strip() or "\0" in pattern:
            raise CaseError(f"cases[{k}] must be a file name or a pattern in quotes, not {quote(pattern)}.")
        names = _matches(study.parent, pattern)
        if not names:
            raise CaseError(
                f"cases[{k}] = {quote(pattern)} matches no file. Paths are relative to the study's folder, "
                f"{printable(str(study.parent.absolute()))}, and * stands for any name."
            )
        for name in names:
            file = study.parent / name
            if file.resolve() not in seen:
                seen.add(file.resolve())
                tables = read_toml(file)
                if not (_has(tables, "cases") and name != pattern):  # a pattern passes over other studies
                    cases[_portable(name)] = tables
    if not cases:
        raise CaseError(f"cases must name at least one case file, not {quote(patterns)}.")
    return cases


def _portable(name: str) -> str:
    """A file's name as it reads in any locale, since it decides the names of its jobs."""
    return os.fsencode(Path(name).as_posix()).decode(errors="backslashreplace")


def _matches(folder: Path, pattern: str) -> list[str]:
    """The files that an entry names: as it stands or, failing that, as a pattern or a Windows path."""
    for spelling in (pattern, pattern.strip().replace("\\", "/")):
        spelling = os.path.expanduser(spelling)  # noqa: PTH111 - never raises
        if os.path.isfile(folder / spelling):  # noqa: PTH113 - never raises
            return [spelling]
        found = glob.glob(spelling, root_dir=folder, recursive=True)  # noqa: PTH207 - may be absolute
        if files := sorted(name for name in found if (folder / name).is_file()):
            return files
    return []
