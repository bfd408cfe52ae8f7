"""From the command to its report, for one-state cases with the terms of the general problem.

Each runs at its own tolerance, beside the main case at its own.
"""

import sys
import tempfile
from statistics import median

from benchmarks.harness import MAIN_CASE, ROOT, measure, spread, table


def run(quick: bool) -> None:
    files = [MAIN_CASE, *sorted(ROOT.glob("benchmarks/general/*.toml"))[: 2 if quick else None]]
    with tempfile.TemporaryDirectory() as folder:

        def seconds(file: object) -> float:
            """It fails unless the case is confirmed."""
            command = [
                sys.executable,
                "-m",
                "crosscheck",
                "run",
                str(file),
                "--out",
                tempfile.mkdtemp(dir=folder),
            ]
            return measure(command, {"PYTHONDONTWRITEBYTECODE": ""}).seconds

        _compiling, *rounds = ([*map(seconds, files)] for _ in range(2 if quick else 4))
    ratios = [median(one[k] / one[0] for one in rounds) for k in range(len(files))]
    rows = [(f.stem, spread([one[k] for one in rounds]), f"{ratios[k]:.2g}") for k, f in enumerate(files)]
    table(("case", "wall s: median (range)", "ratio to the main case"), rows)
    print(f"The median ratio is {median(ratios[1:]):.2g}, and the largest {max(ratios[1:]):.2g}.")
