"""The tallies drawn so far, and their checkpoint on disk.

A run asks for the same tallies in the same order every time. So a resumed run starts again from
the top, finds its answers here, and ends with the numbers of an unbroken one.
"""

import io
import time
import zipfile
from dataclasses import astuple
from pathlib import Path

import numpy as np

from levysde.files import write_atomically
from montecarlo.scheme import Level
from montecarlo.tally import Tally

SAVE_EVERY = 5.0  # seconds


class Ledger:
    """Tallies of whole blocks: for each level the ones that were asked for, and the furthest."""

    def __init__(self, identity: str, path: Path | None = None) -> None:
        self.identity, self.path = identity, path
        self._kept: dict[Level, dict[int, Tally]] = {}
        self._current: dict[Level, Tally] = {}
        self._saved_at = time.monotonic()

    def latest(self, level: Level, most_paths: int) -> Tally | None:
        fitting = [tally for paths, tally in self._kept.get(level, {}).items() if paths <= most_paths]
        return max(fitting, key=lambda tally: tally.paths, default=None)

    def advance(self, level: Level, tally: Tally) -> None:
        self._current[level] = tally

    def keep(self, level: Level) -> None:
        if tally := self._current.pop(level, None):
            self._kept.setdefault(level, {})[tally.paths] = tally

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self.path is None:
            return
        entries = [(level, tally) for level, tallies in self._kept.items() for tally in tallies.values()]
        arrays = {
            "-".join(str(int(part)) for part in (*astuple(level), tally.paths)): tally.sums
            for level, tally in (*entries, *self._current.items())
        }
        buffer = io.BytesIO()
        np.savez(buffer, identity=self.identity, **arrays)  # type: ignore[arg-type]
        write_atomically(self.path, buffer.getvalue())
        self._saved_at = time.monotonic()

    def restored(self) -> "Ledger":
        """With the checkpoint's tallies, if it is whole and of this very simulation."""
        if self.path is None:
            return self
        try:
            with self.path.open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return self
        if str(arrays.pop("identity", "")) == self.identity:
            for name, sums in arrays.items():
                refinement, coupled, terminal, paths = map(int, name.split("-"))
                level = Level(refinement, bool(coupled), bool(terminal))
                self._kept.setdefault(level, {})[paths] = Tally(paths, sums)
        return self
