"""Rothe's time and memory: one state beside its own import, two states, and ten times the usual sizes.

Each solve is the first in a fresh process with warm compile caches, and includes its error estimate.
"""

import json
import sys
import time
from typing import Any

from benchmarks.harness import ROOT, measure, spread, table

CASES = ROOT / "tests" / "cases"


def child(name: str, accuracy: float, changes: dict[str, Any]) -> None:
    start = time.perf_counter()
    import rothe
    from levysde import load_case

    rothe.backends()
    imported = time.perf_counter()
    case = load_case(CASES / f"{name}.toml").replace(**changes)
    solution = rothe.solve(case, accuracy=accuracy)
    seconds = time.perf_counter() - imported
    assert solution.reached
    true = json.loads((CASES / "expected.json").read_text())[name].get("rothe")
    error = "" if changes or true is None else f"{abs(solution.values - true).max():.0e}"
    print(json.dumps([imported - start, seconds, solution.unknowns, error]))


def timed(name: str, accuracy: float, rounds: int, **changes: Any) -> tuple[list[list[Any]], float]:
    code = f"from benchmarks.solve import child; child({name!r}, {accuracy}, {changes})"
    usages = [measure([sys.executable, "-c", code]) for _ in range(rounds)]
    return [json.loads(usage.output) for usage in usages], max(usage.megabytes for usage in usages)


def run(quick: bool) -> None:
    timed("beta_constant", 1e-3, 1)
    timed("plane_two_clocks", 1e-3, 1)
    rows = []
    for name in ("beta_sine", "beta_pure_jump", "cgmy_sign_change", "kou_one_sided", "vg_sine"):
        runs, _ = timed(name, 1e-6, 1 if quick else 5)
        imports, solves = ([run[k] for run in runs] for k in (0, 1))
        rows.append((name, spread(solves), spread(imports), spread([s / i for i, s, *_ in runs]), runs[0][3]))
    table(("to 1e-6", "solve, s", "import, s", "ratio", "true error"), rows)

    line = [k / 14.5 - 1 for k in range(30)]
    sizes: list[tuple[str, str, float, dict[str, Any]]] = [
        ("beta_sine", "as it is", 1e-6, {}),
        ("beta_sine", "more unknowns", 1e-11, {}),
        ("beta_sine", "160 steps", 1e-6, {"steps": 160}),
        ("beta_sine", "30 points", 1e-6, {"points": line}),
        ("plane_beta_kou", "as it is", 1e-4, {}),
        ("plane_beta_kou", "as it is", 1e-5, {}),
        ("plane_beta_kou", "more unknowns", 2e-7, {}),
        ("plane_beta_kou", "80 steps", 1e-4, {"steps": 80}),
        ("plane_beta_kou", "20 points", 1e-4, {"points": [[x, -x / 2] for x in line[10:]]}),
    ]
    found = []
    for name, label, accuracy, changes in sizes[: 5 if quick else None]:
        ((_, seconds, unknowns, error),), megabytes = timed(name, accuracy, 1, **changes)
        found.append(
            (name, label, f"{accuracy:g}", f"{unknowns:,}", f"{seconds:.2f}", f"{megabytes:.0f}", error)
        )
    table(("case", "size", "accuracy", "unknowns", "wall s", "peak MB", "true error"), found)
