"""From the command to its report: sharp tolerances, and cases that are slow without a guide.

The yardstick is the first release, which had no guide, on the main case at its own tolerance of 2e-3. It is
taken from git's history. Without that, the yardstick is the same command with --no-guide.
"""

import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.harness import MAIN_CASE, ROOT, Usage, measure, spread, table
from benchmarks.solves import first_release


def run(quick: bool) -> None:
    jobs = {"main, 2e-3, --no-guide": [str(MAIN_CASE), "--no-guide"]}
    jobs |= {f"main, {size}": [str(MAIN_CASE), "--tolerance", size] for size in ("2e-3", "1e-6", "1e-8")}
    jobs |= {file.stem: [str(file)] for file in sorted(ROOT.glob("benchmarks/slow/*.toml")) if not quick}
    with tempfile.TemporaryDirectory() as folder:
        sources = dict.fromkeys(jobs, ROOT)
        if first_release(old := Path(folder, "release")):
            name = "first release: main, 2e-3"
            without_parameters = ROOT / "tests" / "cases" / MAIN_CASE.name  # which that release can read
            jobs, sources[name] = {name: [str(without_parameters)], **jobs}, old

        def job(name: str) -> Usage:
            """It fails unless the case is confirmed."""
            command = [sys.executable, "-P", "-m", "crosscheck", "run", *jobs[name]]
            variables = {"PYTHONPATH": str(sources[name]), "PYTHONDONTWRITEBYTECODE": ""}
            return measure([*command, "--out", tempfile.mkdtemp(dir=folder)], variables)

        for name in list(jobs)[:3]:
            job(name)  # compiles
        rounds = [{name: job(name) for name in jobs} for _ in range(1 if quick else 3)]
    first, rows = next(iter(jobs)), []
    for name in jobs:
        ratio = median(one[name].seconds / one[first].seconds for one in rounds)
        peak = max(one[name].megabytes for one in rounds)
        rows.append((name, spread([one[name].seconds for one in rounds]), f"{ratio:.2g}", f"{peak:.0f}"))
    table(("run", "wall s: median (range)", "ratio to the first", "peak MB"), rows)
