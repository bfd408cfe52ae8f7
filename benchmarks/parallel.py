"""What the benchmarks over MPI ranks share."""

import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.harness import ROOT, Usage, measure, spread, table

MAIN_CASE = ROOT / "examples" / "beta_sine.toml"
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
    """Time a whole command, start-up included, on one rank and on two. Its `numbers` must not differ."""
    usages: dict[int, list[Usage]] = {1: [], 2: []}
    outputs = []
    for turn in range(rounds):
        for ranks in (2, 1) if turn % 2 else (1, 2):
            with tempfile.TemporaryDirectory() as out:
                usages[ranks].append(on_ranks(ranks, "-m", "crosscheck", *words, "--out", out))
                outputs.append(numbers(Path(out)))
    assert all(output == outputs[0] for output in outputs), "the numbers depend on the ranks"
    table(
        ("ranks", "wall s", "CPU s", "speed-up"),
        (
            (
                ranks,
                spread([run.seconds for run in runs]),
                spread([run.cpu_seconds for run in runs]),
                spread([one.seconds / run.seconds for one, run in zip(usages[1], runs, strict=True)]),
            )
            for ranks, runs in usages.items()
        ),
    )
    print("\nThe numbers are the same on one rank and on two.")
