"""Time and peak memory of the main case, and of Monte Carlo at ten times its steps, points and paths."""

import sys
import tempfile

from benchmarks.harness import MAIN_CASE, measure, spread, table

_SIMULATE = """
import time, numpy, levysde, montecarlo
points = numpy.linspace(-1, 1, {points})
case = levysde.load_case({file!r}).replace(steps={steps}, points=points, paths={paths})
montecarlo.simulate(case.replace(paths=2), threads=1)
start = time.process_time()
montecarlo.simulate(case, threads=1)
print(time.process_time() - start)
"""


def run(quick: bool) -> None:
    rounds, paths = (1, 100_000) if quick else (3, 2_000_000)
    with tempfile.TemporaryDirectory() as folder:
        # Each run has its own folder, or it would go on from the checkpoint of the one before.
        command = [sys.executable, "-m", "crosscheck", "run", str(MAIN_CASE), "--json", "--out"]
        whole = [measure([*command, f"{folder}/{turn}"]) for turn in range(rounds + 1)][1:]
    figures = [
        spread([getattr(usage, key) for usage in whole]) for key in ("seconds", "cpu_seconds", "megabytes")
    ]
    table(("command", "seconds", "CPU seconds", "peak MB"), [(f"crosscheck run {MAIN_CASE.name}", *figures)])

    usual, rows = {"steps": 16, "points": 3, "paths": paths}, []
    for sizes in (usual, *(usual | {key: 10 * value} for key, value in usual.items())):
        runs = [
            measure([sys.executable, "-c", _SIMULATE.format(file=str(MAIN_CASE), **sizes)])
            for _ in range(rounds)
        ]
        seconds, megabytes = [float(usage.output) for usage in runs], [usage.megabytes for usage in runs]
        rows.append((*(f"{size:,}" for size in sizes.values()), spread(seconds), spread(megabytes)))
    table((*usual, "CPU seconds of simulate", "peak MB"), rows)
