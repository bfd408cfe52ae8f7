"""Rothe's time and memory as the unknowns grow tenfold: one state to 4,000, and two states to a million.

No accuracy asks for so many, so the meshes are given: the case's first mesh, evenly refined. Each run is one
discretisation with all the case's steps and its limit, on one core, without the second solution that would
estimate the error. The memory is the process's peak, less what it held after a small solve.
"""

import json
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import fourier
from benchmarks.harness import ROOT, Contender, measure, peak_megabytes, race, table
from levysde import Case, load_case
from levysde.support.arrays import Array
from rothe.backend import Resources, choose
from rothe.fem import Mesh, Setting
from rothe.stepping import PAYOFF, Discretisation, Timeline, rothe_steps
from rothe.stepping.limit import Plan, evolve
from rothe.stepping.reading import Reader

ACCURACY = 1e-5  # of the domain, the loads and the iterations, at every size
SERIES = [
    ("beta_sine", (200, 2_000)),
    ("beta_sine", (400, 4_000)),
    ("bates", (10_000, 100_000, 1_000_000)),
    ("plane_beta_kou", (10_000, 100_000)),  # its jumps move both states, and a million takes many minutes
]
_WARMING_CELLS = 24  # of the small solve, which loads and compiles all that is needed
_REPEATED = 20_000  # unknowns up to which the time is the median of three runs


def _case(name: str) -> Case:
    if name != "bates":
        return load_case(ROOT / "tests" / "cases" / f"{name}.toml")
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "bates.toml").write_text(fourier.case_text(jumps=True))
        return load_case(file)


def _refined(mesh: Mesh, cells: float) -> Mesh:
    """With about that many cells in all. The breaks stay vertices."""
    ratio = (cells / np.prod([len(edges) - 1 for edges in mesh.edges])) ** (1 / len(mesh.edges))
    axes = []
    for edges, breaks in zip(mesh.edges, mesh.breaks, strict=True):
        kept = np.union1d([0, len(edges) - 1], np.flatnonzero(np.isin(edges, breaks)))
        marks = np.round(ratio * kept)
        axes.append(np.interp(np.interp(np.arange(marks[-1] + 1), marks, kept), np.arange(len(edges)), edges))
    return Mesh(tuple(axes), mesh.breaks)


def _solve(setting: Setting, unknowns: int, found: list[tuple[int, Array]]) -> None:
    """Add the number of unknowns to `found`, with the limit at the points or else the last iterate."""
    query, degree = setting.query, setting.tuning.degrees[-1]
    mesh = _refined(Mesh.first(setting), unknowns / degree**query.states)
    first = Discretisation(setting, mesh, degree, 1, Resources(choose(None, query.states, None, [])))
    timeline, reader = Timeline(first), Reader(setting, first.space, query.starts, first.payoff.start)
    *_, last = rothe_steps(timeline, PAYOFF, query.steps)
    values = reader.iterate(last, query.steps)
    if query.limit:
        tolerance = ACCURACY / setting.scale / 100
        evolution = evolve(timeline, PAYOFF, tolerance, Plan(tolerance))
        values = reader.limit(evolution.u, evolution.rule)
    found.append((first.space.size, values))


def child(name: str, unknowns: int, rounds: int) -> None:
    setting, found = Setting(_case(name).query, ACCURACY), []
    _solve(setting, _WARMING_CELLS * setting.tuning.degrees[-1] ** setting.query.states, found)
    before = peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))
    times = race([Contender(name, partial(_solve, setting, unknowns, found))], rounds, warm_up=False)
    print(json.dumps([found[-1][0], float(np.median(times[name])), before, found[-1][1].tolist()]))


def run(quick: bool) -> None:
    rows = []
    for name, sizes in SERIES:
        earlier = None
        for size in sizes[: 1 if quick else None]:
            code = (
                f"from benchmarks.sizes import child; child({name!r}, {size}, {3 if size < _REPEATED else 1})"
            )
            usage = measure([sys.executable, "-c", code])
            unknowns, seconds, before, values = json.loads(usage.output)
            now = np.array([unknowns, seconds, max(usage.megabytes - before, 1)]), np.array(values)
            growth = [f"{ratio:.1f}" for ratio in now[0] / earlier[0]] if earlier else [""] * 3
            change = f"{np.abs(now[1] - earlier[1]).max():.0e}" if earlier else ""
            rows.append(
                (
                    name,
                    f"{unknowns:,}",
                    f"{seconds:.3g}",
                    f"{now[0][2]:.0f}",
                    f"{usage.megabytes:.0f}",
                    *growth,
                    change,
                )
            )
            earlier = now
    header = (
        "case",
        "unknowns",
        "CPU s",
        "added MB",
        "peak MB",
        "× unknowns",
        "× time",
        "× added memory",
        "values move by",
    )
    table(header, rows)
