"""What the benchmarks over MPI ranks share."""

import shutil
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.harness import ROOT, Contender, Usage, measure, race, spread, table

TINY_CASE = ROOT / "tests" / "parallel" / "tiny.toml"


def on_ranks(ranks: int, *arguments: object) -> Usage:
    """Run Python with these arguments under the mpiexec that was installed with it."""
    launcher = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    return measure([launcher, "-n", str(ranks), sys.executable, *map(str, arguments)])


def seed_study(folder: Path, case: Path, jobs: int) -> Path:
    """Write a study of one case over that many seeds."""
    shutil.copy(case, folder / "case.toml")
    (folder / "study.toml").write_text(f'cases = ["case.toml"]\n[sweep]\n"check.seed" = {list(range(jobs))}')
    return folder / "study.toml"


def two_against_one(words: Sequence[object], rounds: int, numbers: Callable[[Path], object]) -> None:
    """Time a whole command, start-up included, on one rank and on two. Its `numbers` must not differ.

    Two separate one-rank runs side by side show what the machine's second core is worth to this work.
    """
    outputs = []

    def once(ranks: int) -> None:
        with tempfile.TemporaryDirectory() as out:
            on_ranks(ranks, "-m", "crosscheck", *words, "--out", out)
            outputs.append(numbers(Path(out)))

    def side_by_side() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(once, (1, 1)))

    contenders = [
        Contender("one rank", partial(once, 1)),
        Contender("two ranks", partial(once, 2)),
        Contender("two separate runs at once", side_by_side, work=2),
    ]
    times = race(contenders, rounds, time.perf_counter, warm_up=False)
    assert all(output == outputs[0] for output in outputs), "the numbers depend on the ranks"
    rows = (
        (name, spread(seconds), spread([a / b for a, b in zip(times["one rank"], seconds, strict=True)]))
        for name, seconds in times.items()
    )
    table(("how", "wall s a run", "speed-up"), rows)
    print("\nThe numbers are the same on one rank and on two.")
