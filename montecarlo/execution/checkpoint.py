"""The tallies drawn so far, and their checkpoint on disk.

A run asks for the same tallies in the same order every time. So a resumed run starts again from
the top, finds its answers here, and ends with the numbers of an unbroken one.
"""

import io
import time
import zipfile
from pathlib import Path

import numpy as np

from levysde.support.files import write_atomically
from levysde.support.text import printable
from montecarlo.chain.level import Level
from montecarlo.engines.tally import Tally

SAVE_EVERY = 5.0  # seconds: little to lose, and many times what a save takes


class Checkpoint:
    """For each level, tallies of its first so many paths: the lasting ones, and the latest.

    It starts from the file at `path`, if that is whole and has this `identity`. If there is another file,
    `passed_over` is a note that says so.
    """

    def __init__(self, identity: str, path: Path | None = None) -> None:
        self.identity, self.path = identity, path
        self._lasting: dict[tuple[int, ...], dict[int, Tally]] = {}
        self._latest: dict[tuple[int, ...], Tally] = {}
        self._saved_at, self._changed = time.monotonic(), True
        self.passed_over = self._restore(path) if path and path.exists() else None

    def tallies(self, level: Level) -> list[Tally]:
        latest = [self._latest[level.key]] if level.key in self._latest else []
        return [*self._lasting.get(level.key, {}).values(), *latest]

    def enter(self, level: Level, tally: Tally, *, lasting: bool) -> None:
        if lasting:
            self._lasting.setdefault(level.key, {})[tally.paths] = tally
        else:
            self._latest[level.key] = tally
        self._changed = True

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self.path is None or not self._changed:
            return
        entries = [(key, tally) for key, tallies in self._lasting.items() for tally in tallies.values()]
        arrays = {
            "-".join(map(str, (*key, tally.paths))): tally.sums
            for key, tally in (*entries, *self._latest.items())
        }
        buffer = io.BytesIO()
        np.savez(buffer, identity=self.identity, **arrays)  # type: ignore[arg-type]
        write_atomically(self.path, buffer.getvalue())
        self._saved_at, self._changed = time.monotonic(), False

    def _restore(self, path: Path) -> str | None:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            arrays = {}
        if str(arrays.pop("identity", "")) != self.identity:
            cause = (
                "is of another case, seed, guide, sampler or release" if arrays else "holds no readable work"
            )
            return f"Monte Carlo started afresh, since {printable(path.name)} {cause}."
        for name, sums in arrays.items():
            *key, paths = map(int, name.split("-"))
            self._lasting.setdefault(tuple(key), {})[paths] = Tally(paths, sums)
        return None
