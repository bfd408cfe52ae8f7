"""The tasks of a job array that share one study and one folder. They speak only through that folder.

Each task goes through all the jobs. It claims one that is free, reads the outcome of one that is finished,
and comes back to one that a teammate has. So tasks may start at any time, the jobs of one that dies are
taken over, and each ends with the whole summary.
"""

import json
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from crosscheck.batch.lease import BEAT, Lease
from crosscheck.batch.sweep import digest
from crosscheck.batch.task import JobOutcome
from crosscheck.results import records
from levysde.errors import SetupError
from levysde.support.files import write_atomically
from levysde.support.text import printable


def team_name(work: object) -> str | None:
    """What the tasks of one Slurm array have in common if their `work` is the same; None outside an array."""
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return None
    return digest([os.environ.get("SLURM_ARRAY_JOB_ID"), work])[:16]


class Team:
    """One task's dealings with the others.

    A claim is a symbolic link to its holder's lease, which every file system makes in one step or not at all.
    A claim whose lease is gone stays, and the next goes beside it: JOB.0, JOB.1 and so on. To remove it
    instead would let two tasks take over the job at once.
    """

    def __init__(self, lease: Lease) -> None:
        self._lease, self._folder = lease, lease.file.with_name(lease.team)
        self._claims: dict[str, Path] = {}
        self.size = 1

    def share(self, jobs: Mapping[int, str], settled: Callable[[int], bool]) -> Iterator[int | None]:
        """The numbers of the jobs that fall to this task; None while the rest are all with teammates.

        `jobs` has the name of each, and `settled` finds out whether one has its outcome by now.
        """
        untried, due = deque(jobs), 0.0
        elsewhere: list[int] = []

        def claimed(numbers: Iterable[int]) -> Iterator[int]:
            for number in numbers:
                if settled(number):
                    continue
                if not self._claim(jobs[number]):
                    elsewhere.append(number)
                elif settled(number):  # just before the claim
                    self._release(jobs[number])
                else:
                    yield number

        while untried or elsewhere:
            if time.monotonic() > due:
                self.size = 1 + len(self._lease.survey())
                again, elsewhere[:] = elsewhere[:], []
                yield from claimed(again)
                due = time.monotonic() + BEAT
            if untried:
                yield from claimed([untried.popleft()])
            elif elsewhere:
                yield None

    def finish(self, name: str, outcome: JobOutcome) -> None:
        """Give up the claim. A job that failed has no result, so its outcome is left for the others."""
        if outcome.verdict == "failed":
            write_atomically(self._folder / f"{name}.failed", json.dumps(records.encode(outcome)))
        self._release(name)

    def failure(self, name: str) -> JobOutcome | None:
        with suppress(OSError, ValueError, TypeError):
            return JobOutcome(**json.loads((self._folder / f"{name}.failed").read_bytes()))
        return None

    def _claim(self, name: str) -> bool:
        for claim in (self._folder / f"{name}.{attempt}" for attempt in count()):
            try:
                self._folder.mkdir(exist_ok=True)
                claim.symlink_to(Path("..", self._lease.file.name))
            except FileExistsError:
                if self._is_abandoned(claim):
                    continue
                break
            except OSError as error:
                raise SetupError(
                    f"a job cannot be claimed in {printable(str(self._folder))}: {error.strerror}. A job "
                    "array needs room there for symbolic links. Free some space, or choose another --out."
                ) from None
            self._claims[name] = claim
            break
        return name in self._claims

    def _is_abandoned(self, claim: Path) -> bool:
        try:
            lease = self._folder / claim.readlink()
        except OSError:  # it has just been released
            return False
        return not lease.exists()

    def _release(self, name: str) -> None:
        self._claims.pop(name).unlink(missing_ok=True)
