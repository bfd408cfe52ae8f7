"""Two solves in three states, each to 1e-3 of its values, beside the whole run of the main case."""

import sys
import tempfile
from statistics import median

from benchmarks.harness import MAIN_CASE, ROOT, measure, spread, table
from benchmarks.solves import COLUMNS, solve

# The accuracy and the true limit. That of the waves is by Fourier collocation, to 1e-8. That of the Asian
# put is by Fourier inversion for the geometric Asian call, which is 11.3374, and put-call parity, to 1e-6.
CUBES = {"waves": (1e-3, [0.679729024583, 0.999006834273]), "asian": (1e-2, [10.37243627925])}


def run(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "crosscheck", "run", str(MAIN_CASE), "--out"]
        _compiling, *runs = (measure([*command, f"{folder}/{turn}"]) for turn in range(2 if quick else 4))
    main = [usage.seconds for usage in runs]
    rows = [("the main case's run, on all cores", "", "", "", spread(main), f"{runs[0].megabytes:.0f}", 1)]
    for name, (accuracy, truth) in list(CUBES.items())[: 1 if quick else None]:
        one = solve(ROOT / "benchmarks" / "cubes" / f"{name}.toml", accuracy * (10 if quick else 1), truth)
        figures = f"{one.seconds:.3g}", f"{one.megabytes:.0f}", f"{one.seconds / median(main):.2g}"
        rows.append((f"{name}, on one core", *one.columns, *figures))
    table(("case", *COLUMNS, "s", "peak MB", "ratio"), rows)
