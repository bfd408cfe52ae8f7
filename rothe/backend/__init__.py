"""The back ends, and the choice between them."""

import platform
import sys
from functools import cache
from importlib.util import find_spec

import numpy as np

from levysde import CaseError, SetupError
from levysde.errors import quote, suggestion
from levysde.support import ranks
from rothe.backend.base import Backend, Resources
from rothe.tuning import Tuning

__all__ = ["Resources", "backends", "choose"]

_OLDEST_DOLFINX = (0, 11)  # its compiled expressions take other arguments than those of 0.10


@cache
def _dolfinx_fault() -> str | None:
    try:
        from rothe.backend.startup import PETSc, dolfinx  # first, so that a missing DOLFINx gets named

        if tuple(map(int, dolfinx.__version__.split(".")[:2])) < _OLDEST_DOLFINX:
            return "it has version {}, and {}.{} is needed".format(dolfinx.__version__, *_OLDEST_DOLFINX)
        if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
            return f"it is built for {scalar} numbers, and real ones in double precision are needed"
        import rothe.backend.fenics  # noqa: F401
    except ModuleNotFoundError as error:
        has_wheel = sys.version_info >= (3, 12) and (sys.platform, platform.machine()) == ("linux", "x86_64")
        hint = "" if has_wheel else " (DOLFINx's wheel needs Python 3.12 or later on Linux x86-64)"
        return f"{error.name} is not installed{hint}"
    except (ImportError, OSError, RuntimeError) as error:
        return f"it fails to import: {error}"
    return None


def backends() -> dict[str, str | None]:
    """Each back end's name, with the reason why it cannot be used here, or None if it can."""
    return {"dolfinx": _dolfinx_fault(), "scipy": None}


def _dolfinx_is_installed() -> bool:
    return sys.modules.get("dolfinx") is not None or find_spec("dolfinx") is not None


def _prepared_dolfinx(states: int) -> type[Backend]:
    if fault := _dolfinx_fault():
        raise SetupError(fault)
    from rothe.backend.assembler import CELLS, assembler
    from rothe.backend.fenics import DolfinxBackend

    for degree in Tuning(states).degrees if states in CELLS else ():
        assembler(states, degree)
    return DolfinxBackend


def choose(name: str | None, states: int, comm: ranks.Comm, notes: list[str]) -> type[Backend]:
    """The back end of that name, or by default the best one that every rank can use."""
    if name not in (None, "dolfinx", "scipy"):
        raise CaseError(f"backend cannot be {quote(name)}. {suggestion(str(name), ['dolfinx', 'scipy'])}")
    if name != "scipy":
        try:
            # Rank 0 compiles first, for those that share its cache.
            ranks.on_root(comm, lambda: _prepared_dolfinx(states).name)
            return ranks.on_all(comm, lambda: _prepared_dolfinx(states))
        except SetupError as error:
            if name == "dolfinx":
                raise SetupError(f"DOLFINx cannot be used: {error}. Choose the back end 'scipy'.") from None
            if _dolfinx_is_installed() or ranks.size(comm) > 1:
                notes.append(f"Rothe ran on the serial SciPy back end, as DOLFINx cannot be used: {error}.")
    from rothe.backend.serial import SciPyBackend

    return SciPyBackend
