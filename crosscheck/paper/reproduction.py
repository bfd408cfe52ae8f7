"""The result of `reproduce`, and its folder."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal, TypeAlias

from crosscheck.paper.records import PaperClaim, Study
from crosscheck.paper.studies import NAMES
from crosscheck.results import records, status
from crosscheck.results.folder import (
    DEFAULT_FIGURES,
    FIGURES,
    REPORT,
    claim_folder,
    figure_formats,
    remove_views,
    require_writable,
)
from crosscheck.results.wording import counted
from levysde import CaseError
from levysde.errors import error_prefix, quote
from levysde.support.files import write_atomically
from levysde.support.text import printable, read_text

EffortLevel: TypeAlias = Literal["quick", "standard", "full"]

EFFORTS: dict[EffortLevel, float] = {"quick": 0.25, "standard": 1.0, "full": 10.0}  # multiples of the paths
FILE_NAME, FINDINGS, DATA = "reproduction.json", "findings.csv", "data"
_HEADLINES = {
    status.DONE: "Reproduced",
    status.REFUTED: "Not reproduced",
    status.INCONCLUSIVE: "Inconclusive",
}
_FORMAT = 1
_MOST_BYTES = 16 << 20


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The studies by name, each with its claims and the data of its plots, and how they were run."""

    studies: dict[str, Study]
    effort: EffortLevel
    seed: int
    ranks: int
    threads: int
    seconds: float
    created: str
    versions: dict[str, str]

    @property
    def claims(self) -> tuple[PaperClaim, ...]:
        return tuple(claim for study in self.studies.values() for claim in study.claims)

    @property
    def exit_status(self) -> int:
        """0 if each finding is the documented one, 1 if one is its opposite, and otherwise 3."""
        if any(claim.contradicted for claim in self.claims):
            return status.REFUTED
        return status.DONE if all(claim.as_documented for claim in self.claims) else status.INCONCLUSIVE

    @property
    def headline(self) -> str:
        """The outcome in a word or two, with which the `summary` begins."""
        return _HEADLINES[self.exit_status]

    @property
    def summary(self) -> str:
        total = counted(len(self.claims), "finding")
        if self.exit_status == status.DONE:
            return f"{self.headline}: {total}, {'each ' * (len(self.claims) > 1)}as documented."
        names = [name for name, s in self.studies.items() for claim in s.claims if not claim.as_documented]
        where = f"{len(names)} of {total} not as documented, in {', '.join(dict.fromkeys(names))}"
        if self.exit_status == status.REFUTED:
            return f"{self.headline}: {where}. If another seed gives the same, it is a defect."
        return f"{self.headline}: {where}. Nothing is contradicted; a higher --effort narrows the intervals."

    @property
    def command(self) -> str:
        """The command that repeats this run."""
        names = [] if tuple(self.studies) == NAMES else list(self.studies)
        return " ".join(["crosscheck reproduce", *names, f"--effort {self.effort} --seed {self.seed}"])

    def __repr__(self) -> str:
        return f"<Reproduction. {self.summary}>"

    def to_json(self) -> str:
        head = {"format": _FORMAT, "summary": self.summary, "exit_status": self.exit_status}
        return json.dumps(head | records.encode(self), indent=1, allow_nan=False) + "\n"

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Reproduction":
        """The reproduction that is stored in a folder."""
        path = Path(folder, FILE_NAME)
        with error_prefix(f"{printable(str(path))} "):
            text = read_text(path, _MOST_BYTES)
            return records.load(cls, text, "reproduction", _FORMAT, _require_known, "Run it again.")

    def save(
        self,
        folder: str | PathLike[str],
        *,
        overwrite: bool = False,
        figures: Sequence[str] = DEFAULT_FIGURES,
    ) -> Path:
        """Write the data, the figures and the report, and return the report's path."""
        from crosscheck.paper import views

        path, formats = Path(folder), figure_formats(figures)
        claim_for_studies(path, self.studies, self.effort, overwrite)
        require_writable(path / DATA)
        remove_views(path, NAMES, (path / DATA / f"{name}.csv" for name in NAMES))
        write_atomically(path / FILE_NAME, self.to_json())
        write_atomically(path / FINDINGS, views.findings_csv(self.studies))
        pictures = {name: views.picture(name, study, formats) for name, study in self.studies.items()}
        for name, study in self.studies.items():
            write_atomically(path / DATA / f"{name}.csv", views.data_csv(study))
            pictures[name].save(path / FIGURES)
        write_atomically(
            path / REPORT, views.page(self.studies, self.exit_status, pictures, reproduction=self)
        )
        return path / REPORT


def _require_known(loaded: Reproduction) -> None:
    if not loaded.studies or not set(loaded.studies) <= set(NAMES):
        raise CaseError(f"its studies are {quote(list(loaded.studies))}")


def claim_for_studies(path: Path, names: Collection[str], effort: EffortLevel, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or that holds anything this run would not make again."""

    def obstacle(taken: str) -> str | None:
        try:
            earlier = Reproduction.load(path)
        except CaseError:
            return f"a {taken} that is not part of a reproduction this release can read"
        if set(earlier.studies) <= set(names) and EFFORTS[earlier.effort] <= EFFORTS[effort]:
            return None
        return f"a reproduction with other studies or more effort ({earlier.command})"

    claim_folder(path, (FILE_NAME, REPORT, FINDINGS), overwrite, obstacle)
