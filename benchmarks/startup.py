"""Start-up: --help, and the whole main job with its report, from the command to its exit."""

import random
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import MAIN_CASE, Usage, measure, spread, table


def run(quick: bool) -> None:
    program = shutil.which("crosscheck", path=Path(sys.executable).parent) or "crosscheck"
    text = MAIN_CASE.read_text(encoding="utf-8")
    assert "depth*sin(y)" in text
    with tempfile.TemporaryDirectory() as folder:

        def job(coefficient: str = "0.5*sin(y)", cache: str = "warm") -> Usage:
            case = Path(tempfile.mkdtemp(dir=folder), "case.toml")
            case.write_text(text.replace("depth*sin(y)", coefficient), encoding="utf-8")
            command = [program, "run", str(case), "--out", str(case.parent / "out")]
            return measure(command, {"CROSSCHECK_CACHE": str(Path(folder, cache))})

        job()
        shapes = [
            "0.5*sin(y + {})",
            "0.5*sin({} + y)",
            "sin(y - {})*0.5",
            "0.5*cos(y - 1.5 - {})",
            "sin(y + {})/2",
        ]
        rounds = range(1 if quick else len(shapes))
        usages = {
            "crosscheck --help": [measure([program, "--help"]) for _ in rounds],
            "the main job, compiled": [job() for _ in rounds],
            "with a new expression": [job(shapes[k].format(random.uniform(0, 0.01))) for k in rounds],
            "with nothing compiled yet": [job(cache=f"cold{k}") for k in rounds],
        }
    rows = [
        (name, spread([u.seconds for u in runs]), f"{max(u.megabytes for u in runs):.0f}")
        for name, runs in usages.items()
    ]
    table(("command", "wall s: median (range)", "peak MB"), rows)
