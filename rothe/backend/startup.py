"""Loads DOLFINx and starts PETSc. The rest of the back end takes both from here, so that this comes first."""

import contextlib

with contextlib.suppress(ModuleNotFoundError):
    import dolfinx_solver  # noqa: F401 - the wheel loads its libraries here; a cluster's build has none

import petsc4py
from mpi4py import MPI

# Unless the caller has started PETSc, each process starts its own, so that importing needs no other
# rank. Its signal handler would turn a closed pipe or a SIGTERM into an abort.
petsc4py.init(["rothe", "-no_signal_handler"], comm=MPI.COMM_SELF)

import dolfinx  # noqa: E402
from petsc4py import PETSc  # noqa: E402

__all__ = ["MPI", "PETSc", "dolfinx"]
