"""What this installation can do, found out by trying. It works even when NumPy does not."""

from __future__ import annotations

import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING, Literal, TypeAlias

from crosscheck.parallel.launch import Comm

if TYPE_CHECKING:
    from levysde import Case

State: TypeAlias = Literal["ok", "limited", "broken"]

_LIBRARIES = {"numpy": "numpy", "scipy": "scipy", "basix": "fenics-basix"} | {
    name: name for name in ("matplotlib", "jinja2", "rich", "threadpoolctl", "msgspec")
}
# For Y = W, one step of rate 1 and f = cos, u_1(0) = 1/(1 + 1/2).
_KNOWN_VALUE = 2 / 3


@dataclass(frozen=True)
class Diagnosis:
    """Something "limited" is slower or not available; with something "broken", cases cannot be run."""

    subject: str
    state: State
    detail: str


def doctor(*, comm: Comm = None) -> tuple[Diagnosis, ...]:
    """Try each part of the installation, and both solvers on a problem with a known answer."""
    checks: dict[str, Callable[[], tuple[State, str]]] = {
        "Python": _python,
        "libraries": _libraries,
        "MPI": lambda: _mpi(comm),
        "cache": _cache,
        "Rothe": _rothe,
        "Monte Carlo": _monte_carlo,
    }
    findings = []
    for subject, check in checks.items():
        try:
            findings.append(Diagnosis(subject, *check()))
        except Exception as error:
            findings.append(Diagnosis(subject, "broken", f"{type(error).__name__}: {error}"))
    return tuple(findings)


def _python() -> tuple[State, str]:
    system = f"{platform.system()} {platform.machine()}"
    return "ok", f"{platform.python_version()} on {system}, at {sys.executable}"


def _libraries() -> tuple[State, str]:
    found = []
    for module, distribution in _LIBRARIES.items():
        try:
            version = getattr(import_module(module), "__version__", None) or metadata.version(distribution)
        except ImportError as error:
            return "broken", f"{module} cannot be imported ({error}). Install {distribution}."
        found.append(f"{module} {version}")
    return "ok", ", ".join(found)


def _mpi(comm: Comm) -> tuple[State, str]:
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        return "limited", f"mpi4py cannot be loaded ({reason}), so runs keep to this machine. Install an MPI."
    vendor, version = MPI.get_vendor()
    library = f"{vendor} {'.'.join(map(str, version))} with mpi4py {mpi4py.__version__}"
    if comm is not None:
        return "ok", f"{library}, running on {comm.size} rank(s)"
    if fault := _lone_start_fault():
        return "limited", f"{library}, but it cannot start without a launcher: {fault}"
    if not MPI.Is_initialized():
        MPI.Init_thread()
    own, first = shutil.which("mpiexec", path=Path(sys.executable).parent), shutil.which("mpiexec")
    if own and not (first and Path(own).samefile(first)):
        return "limited", f"{library}, but its launcher is not the first on PATH. Start ranks with {own}."
    if not first:
        return "limited", f"{library}, but no mpiexec is on PATH."
    if not own and _is_open_mpis(first) != (vendor == "Open MPI"):
        return "limited", f"{library}, but {first} belongs to another MPI. Load the module of {vendor}."
    return "ok", f"{library}, started by {first}"


def _lone_start_fault() -> str | None:
    """Why the MPI that is loaded cannot start on its own. A child tries, since a failure ends the process."""
    mpi = sys.modules.get("mpi4py.MPI")
    return None if mpi is None or mpi.Is_initialized() else _try_lone_start()


@cache
def _try_lone_start() -> str | None:
    command = [sys.executable, "-c", "from mpi4py import MPI"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    words = [word for word in done.stderr.split() if word.strip("-*")]
    return None if done.returncode == 0 else shorten(" ".join(words), 200) or f"status {done.returncode}"


def _is_open_mpis(mpiexec: str) -> bool:
    """Its mpiexec has come from three projects in turn."""
    done = subprocess.run([mpiexec, "--version"], capture_output=True, text=True, errors="replace")
    return any(name in done.stdout for name in ("Open MPI", "OpenRTE", "PRRTE"))


def _cache() -> tuple[State, str]:
    from levysde.support.jit import cache_folder

    folder = cache_folder()
    if folder.name.startswith("levy-crosscheck-") and str(folder) != os.environ.get("CROSSCHECK_CACHE"):
        return "limited", "none is writable, so every run compiles afresh. Set CROSSCHECK_CACHE to a folder."
    return "ok", f"compiled kernels are kept in {folder}"


def _known_case() -> Case:
    from levysde import SDE, Brownian, Case

    return Case(SDE(Brownian(sigma=1), 1, 1), "cos(y)", steps=1, points=[0], paths=100_000)


def _rothe() -> tuple[State, str]:
    import rothe

    if find_spec("dolfinx") and _lone_start_fault():
        return (
            "broken",
            "DOLFINx needs an MPI that starts. Mend that, or add --backend scipy to each command.",
        )
    solution = rothe.solve(_known_case(), accuracy=1e-5)
    if not abs(solution.values[0, 0] - _KNOWN_VALUE) <= 1e-5:
        return "broken", f"the {solution.backend} back end gives {solution.values[0, 0]} for {_KNOWN_VALUE}."
    missing = [f"{name} cannot be: {reason}" for name, reason in rothe.backends().items() if reason]
    used = f"the {solution.backend} back end will be used"
    return "limited" if missing else "ok", "; ".join([used, *missing])


def _monte_carlo() -> tuple[State, str]:
    import montecarlo
    from levysde.support.cores import local_cores

    estimate = montecarlo.simulate(_known_case(), threads=1)
    if not abs(estimate.values[0, 0] - _KNOWN_VALUE) <= 6 * estimate.stderr[0, 0] + estimate.bias[0, 0]:
        return "broken", f"the {estimate.engine} engine gives {estimate.values[0, 0]} for {_KNOWN_VALUE}."
    if estimate.notes:
        return "limited", " ".join(estimate.notes)
    return "ok", f"the {estimate.engine} engine will be used, on {local_cores()} core(s)"
