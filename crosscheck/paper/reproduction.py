"""The result of `reproduce`, and its folder."""

import json
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal, TypeAlias

from crosscheck.paper.records import Claim, Study
from crosscheck.paper.studies import NAMES
from crosscheck.results import records, status
from crosscheck.results.folder import (
    DEFAULT_FIGURES,
    FIGURE_FORMATS,
    FIGURES,
    REPORT,
    figure_formats,
    require_writable,
)
from crosscheck.results.wording import counted
from levysde import CaseError, SetupError
from levysde.errors import error_prefix, quote
from levysde.support.files import write_atomically
from levysde.support.text import printable, read_text

Effort: TypeAlias = Literal["quick", "standard", "full"]

EFFORTS: dict[Effort, float] = {"quick": 0.25, "standard": 1.0, "full": 10.0}  # multiples of the paths
FILE_NAME, FINDINGS, DATA = "reproduction.json", "findings.csv", "data"
_FORMAT = 1
_MOST_BYTES = 16 << 20


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The studies by name, each with its claims and the data of its plots, and how they were run."""

    studies: dict[str, Study]
    effort: Effort
    seed: int
    ranks: int
    threads: int
    seconds: float
    created: str
    versions: dict[str, str]

    @property
    def claims(self) -> tuple[Claim, ...]:
        return tuple(claim for study in self.studies.values() for claim in study.claims)

    @property
    def exit_status(self) -> int:
        """0 if each finding is the documented one, 1 if one is its opposite, and otherwise 3."""
        if any(claim.contradicted for claim in self.claims):
            return status.REFUTED
        return status.DONE if all(claim.as_documented for claim in self.claims) else status.INCONCLUSIVE

    @property
    def summary(self) -> str:
        total = counted(len(self.claims), "finding")
        if self.exit_status == status.DONE:
            return f"Reproduced: {total}, {'each ' * (len(self.claims) > 1)}as documented."
        names = [
            name for name, study in self.studies.items() if not all(c.as_documented for c in study.claims)
        ]
        count = sum(not claim.as_documented for claim in self.claims)
        other = f"{count} of {total} not as documented, in {', '.join(names)}"
        if self.exit_status == status.REFUTED:
            return f"Not reproduced: {other}. If another seed gives the same, it is a defect."
        return f"Inconclusive: {other}. Nothing is contradicted; a higher --effort narrows the intervals."

    @property
    def command(self) -> str:
        """The command that repeats this run."""
        names = [] if tuple(self.studies) == NAMES else list(self.studies)
        return " ".join(["crosscheck reproduce", *names, f"--effort {self.effort} --seed {self.seed}"])

    def __repr__(self) -> str:
        return f"<Reproduction. {self.summary}>"

    def to_json(self) -> str:
        studies = {name: records.encode(study) for name, study in self.studies.items()}
        head = {"format": _FORMAT, "summary": self.summary, "exit_status": self.exit_status}
        return (
            json.dumps(head | records.encode(self) | {"studies": studies}, indent=1, allow_nan=False) + "\n"
        )

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Reproduction":
        """The reproduction that is stored in a folder."""
        path = Path(folder, FILE_NAME)
        with error_prefix(f"{printable(str(path))} "):
            text = read_text(path, _MOST_BYTES)
            try:
                data = json.loads(text)
                loaded = records.decode(cls, data)
                if data.get("format") != _FORMAT:
                    raise CaseError(f"its format is {quote(data.get('format'))}")
                if not loaded.studies or not set(loaded.studies) <= set(NAMES):
                    raise CaseError(f"its studies are {quote(list(loaded.studies))}")
            except (ValueError, RecursionError) as error:
                raise CaseError(
                    f"is not a reproduction that this release can read: {error}. Run it again."
                ) from None
        return loaded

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
        claim_folder(path, self.studies, self.effort, overwrite)
        require_writable(path / DATA)
        earlier = [path / REPORT, *(path / DATA / f"{name}.csv" for name in NAMES)]
        for view in earlier + [
            path / FIGURES / f"{name}.{kind}" for name in NAMES for kind in FIGURE_FORMATS
        ]:
            with suppress(OSError):  # no view of an earlier run may outlive it
                view.unlink()
        write_atomically(path / FILE_NAME, self.to_json())
        write_atomically(path / FINDINGS, views.findings_csv(self))
        pictures = {name: views.picture(name, study, formats) for name, study in self.studies.items()}
        for name, study in self.studies.items():
            write_atomically(path / DATA / f"{name}.csv", views.data_csv(study))
            pictures[name].save(path / FIGURES)
        write_atomically(path / REPORT, views.page(self, pictures))
        return path / REPORT


def claim_folder(path: Path, names: Collection[str], effort: Effort, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or that holds anything this run would not make again."""
    require_writable(path)
    taken = [name for name in (FILE_NAME, REPORT, FINDINGS) if os.path.lexists(path / name)]
    if overwrite or not taken:
        return
    try:
        earlier = Reproduction.load(path)
    except CaseError:
        holding = f"a {taken[0]} that is not part of a reproduction this release can read"
    else:
        if set(earlier.studies) <= set(names) and EFFORTS[earlier.effort] <= EFFORTS[effort]:
            return
        holding = f"a reproduction with other studies or more effort ({earlier.command})"
    raise SetupError(
        f"{printable(str(path))} holds {holding}. Choose another --out, or add --overwrite to replace it."
    )
