"""DOLFINx itself, and the one variational form that serves every case."""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

with contextlib.suppress(ModuleNotFoundError):
    import dolfinx_solver  # noqa: F401 - the wheel loads its libraries here; a cluster's build has none

import petsc4py
from mpi4py import MPI

# Unless the caller has started PETSc, each process starts its own, so that importing needs no other
# rank. Its signal handler would turn a closed pipe or a SIGTERM into an abort.
petsc4py.init(["rothe", "-no_signal_handler"], comm=MPI.COMM_SELF)

import basix.ufl  # noqa: E402
import dolfinx  # noqa: E402
import numpy as np  # noqa: E402
import ufl  # noqa: E402
from petsc4py import PETSc  # noqa: E402

from levysde import SetupError  # noqa: E402
from levysde.support import jit  # noqa: E402
from rothe.fem.space import Space  # noqa: E402

__all__ = ["MPI", "PETSc", "compiled_form", "dolfinx"]


@dataclass(frozen=True)
class Form:
    """A form that belongs to no mesh, with its elements and its one vector of coefficients."""

    compiled: Any
    element: Any
    quadrature: Any
    coefficients: Any


@cache
def compiled_form(states: int, degree: int) -> Form:
    """∫ v (reaction·u + drift·∇u + diffusion:∇²u), with the coefficients given at the quadrature points."""
    unit, only = Space([np.array([0.0, 1.0])] * states, degree), np.zeros(1, dtype=int)
    points, weights = unit.points(only)[:, 0].T.copy(), unit.weights(only)[0]
    cell = "interval" if states == 1 else "quadrilateral"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(states,)))
    element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=basix.LagrangeVariant.gll_warped)
    quadrature = basix.ufl.quadrature_element(cell, (1 + states + states**2,), points=points, weights=weights)
    space = ufl.FunctionSpace(domain, element)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    c = ufl.Coefficient(ufl.FunctionSpace(domain, quadrature))
    axes = range(states)
    derivatives = [u, *(u.dx(k) for k in axes), *(u.dx(j, k) for j in axes for k in axes)]
    form = sum(c[k] * derivative for k, derivative in enumerate(derivatives)) * v * ufl.dx(domain)
    return Form(_compile(form), element, quadrature, c)


def _build(form: Any, folder: Path) -> Any:
    """FFCx compiles the form into that folder, or loads it from there."""
    options = {"cache_dir": folder, "timeout": 1, "cffi_extra_compile_args": ["-O2", "-g0", "-fno-fast-math"]}
    chosen = os.environ.get("XDG_CONFIG_HOME")
    if chosen is None and not os.access(os.path.expanduser("~/.config"), os.R_OK):  # noqa: PTH111
        os.environ["XDG_CONFIG_HOME"] = str(folder)  # FFCx fails on a home that it cannot read
    try:
        with jit.floating_point_kept():
            return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
    finally:
        if chosen is None:
            os.environ.pop("XDG_CONFIG_HOME", None)


def _checksum(folder: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.glob("*.so")))).hexdigest()


def _compile(form: Any) -> Any:
    """Compile in a private folder that then enters the cache by a rename, with a checksum.

    FFCx's own cache would wait on what a killed compile leaves behind, and load half a library.
    """
    name = f"form-{dolfinx.__version__}-{sys.implementation.cache_tag}-{form.signature()[:24]}"
    kept = jit.cache_folder() / name
    if kept.is_dir():
        with contextlib.suppress(Exception):  # whatever is wrong with it, it is built afresh
            if (kept / "checksum").read_text() == _checksum(kept):
                return _build(form, kept)
        shutil.rmtree(kept, ignore_errors=True)
    if jit.compiler() is None:
        raise SetupError("no C compiler was found (install gcc or clang, or set CC)")
    try:
        with tempfile.TemporaryDirectory(dir=kept.parent, prefix="build-") as folder:
            built = Path(folder, name)
            compiled = _build(form, built)
            (built / "checksum").write_text(_checksum(built))
            with contextlib.suppress(OSError):  # another process was first
                built.rename(kept)
    except Exception as error:
        raise SetupError(f"its form could not be compiled: {str(error).strip()[-300:]}") from None
    return compiled
