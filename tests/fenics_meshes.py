"""Unstructured DOLFINx meshes for the tests. Importing this skips a test module where DOLFINx is missing."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

import rothe

if fault := rothe.backends()["dolfinx"]:
    pytest.skip(f"DOLFINx cannot be used: {fault}", allow_module_level=True)

import basix.ufl
import dolfinx
from mpi4py import MPI


def simplices(x, cells, comm=MPI.COMM_SELF):
    states = x.shape[1]
    geometry = basix.ufl.element("Lagrange", ("interval", "triangle")[states - 1], 1, shape=(states,))
    given = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[given].astype(np.int64), geometry, x[given])


def line(vertices, keep=None, comm=MPI.COMM_SELF):
    """Intervals, every other one from right to left. `keep` chooses among them by their centres."""
    cells = np.column_stack([np.arange(len(vertices) - 1), np.arange(1, len(vertices))])
    cells[::2] = cells[::2, ::-1]
    cells = cells[keep(vertices[cells].mean(1))] if keep else cells
    return simplices(vertices[:, None], cells, comm)


def disc(rings, hole=0, comm=MPI.COMM_SELF):
    """The unit disc on rings of vertices, without the cells of the `hole` innermost rings."""
    ring = np.concatenate([[k] * max(6 * k, 1) for k in range(rings + 1)])
    angles = np.concatenate([np.linspace(0, 2 * np.pi, max(6 * k, 1), False) + k for k in range(rings + 1)])
    x = (ring / rings * np.array([np.cos(angles), np.sin(angles)])).T.copy()
    cells = Delaunay(x).simplices
    return simplices(x, cells[ring[cells].max(1) > hole], comm)


def lagrange(mesh, degree):
    return dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
