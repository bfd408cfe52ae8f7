"""Timing that is fair on a noisy machine: contenders take turns, and ratios are taken round by round."""

import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import median

from levysde.support import jit, ranks

ROOT = Path(__file__).parent.parent
MAIN_CASE = ROOT / "examples" / "beta_sine.toml"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Contender:
    """A call to time. Its time is divided by `work`: the steps it takes, or the share of a job it does."""

    name: str
    call: Callable[[], object]
    work: float = 1.0


@dataclass(frozen=True)
class Usage:
    """What a child process took: wall and CPU seconds, its peak resident memory, and what it printed."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str


def hardware() -> str:
    """The processor and the tools that the figures depend on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), "")
    command = jit.compiler()
    version = subprocess.check_output([*command, "--version"], text=True) if command else "no C compiler"
    return (
        f"{model or platform.processor()} ({platform.machine()}), {ranks.local_cores()} cores, "
        f"load {os.getloadavg()[0]:.1f}; Python {platform.python_version()}; {version.splitlines()[0]}"
    )


def installed(peer: str) -> bool:
    """Whether an optional peer can be imported. If not, says that it is skipped."""
    if find_spec(peer) is None:
        print(f"Skipped {peer}: it is not installed. `pip install -e '.[peers]'` gets it.")
        return False
    return True


@contextmanager
def one_core() -> Iterator[None]:
    """Hold this thread, and all that it starts, to one core where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def race(
    contenders: Sequence[Contender],
    rounds: int = 7,
    clock: Callable[[], float] = time.process_time,
    *,
    warm_up: bool = True,
) -> dict[str, list[float]]:
    """Each contender's seconds per unit of work in each round, after one more to `warm_up`.

    The clock is CPU time. Pass `time.perf_counter` for work on several cores or in other processes.
    """
    times: dict[str, list[float]] = {contender.name: [] for contender in contenders}
    for turn in range(rounds + warm_up):
        for contender in contenders if turn % 2 else reversed(contenders):
            start = clock()
            contender.call()
            times[contender.name].append((clock() - start) / contender.work)
    return {name: values[warm_up:] for name, values in times.items()}


def spread(values: Sequence[float]) -> str:
    """The median, then the least and the greatest."""
    middle, least, most = (f"{float(f'{v:.3g}'):g}" for v in (median(values), min(values), max(values)))
    return f"{middle} ({least} to {most})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print()
    for row in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")


def compare(times: Mapping[str, Sequence[float]], unit: str = "s", per_second: float = 1.0) -> None:
    """Print the outcome of a race, with each time's ratio to the first contender's."""
    first, ours = next(iter(times.items()))
    rows = [
        (
            name,
            spread([value * per_second for value in values]),
            "1" if name == first else spread([a / b for a, b in zip(values, ours, strict=True)]),
        )
        for name, values in times.items()
    ]
    table(("contender", f"{unit}: median (range)", "ratio to the first"), rows)


def peak_megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(command: Sequence[str], environment: Mapping[str, str] | None = None) -> Usage:
    """Run a command to its end. Its memory is that of its largest process."""
    start = time.perf_counter()
    env = {**os.environ, **(environment or {})}
    with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command, output)
    return Usage(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak_megabytes(usage), output)
