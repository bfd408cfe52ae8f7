"""Two states with jumps, a Bates put and plane_beta_kou: Rothe beside its own first release, on one core.

Both read the same file. The release knows no discount, so the put has that factor in its payoff.
"""

import json
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import fourier
from benchmarks.harness import spread, table
from benchmarks.solves import CASES, COLUMNS, first_release, solve


def run(quick: bool) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        (bates := Path(folder, "bates.toml")).write_text(fourier.case_text(jumps=True, discounted=False))
        plane = json.loads((CASES / "expected.json").read_text())["plane_beta_kou"]["rothe"]
        jobs = [(bates, 1e-4, fourier.true_prices(jumps=True)), (CASES / "plane_beta_kou.toml", 1e-5, plane)]
        jobs = [(bates, 1e-2, jobs[0][2])] if quick else jobs
        if not (released := first_release(old := Path(folder, "release"))):
            print("Skipped the first release: git's history is not here.")
        for file, accuracy, truth in jobs:
            ours = [solve(file, accuracy, truth)]
            theirs = solve(file, accuracy, truth, old) if released else None  # once, since it takes a minute
            ours += [solve(file, accuracy, truth) for _ in range(0 if quick else 2)]
            seconds, name = [one.seconds for one in ours], f"{file.stem} to {accuracy:g}"
            rows.append((name, "now", *ours[0].columns, spread(seconds), f"{ours[0].megabytes:.0f}", 1))
            if theirs:
                figures = theirs.seconds, theirs.megabytes, theirs.seconds / median(seconds)
                rows.append(("", "first release", *theirs.columns, *(f"{v:.4g}" for v in figures)))
    table(("case", "version", *COLUMNS, "CPU s", "peak MB", "ratio"), rows)
