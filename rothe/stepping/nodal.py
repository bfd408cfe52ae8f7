"""An iterate by its values at the nodes of its mesh, as other programs take it."""

from typing import Any

import numpy as np

from levysde.support.arrays import Array
from rothe.backend.requirement import require_dolfinx
from rothe.fem import Space
from rothe.stepping.iterates import Iterates

_ENTRIES = 2_000_000  # of the matrix that evaluates at a time: each state takes all nodes of its cell
_INSET = 1e-12  # of the outermost cells


def values_at(iterates: Iterates, step: int | None, y: Array) -> Array:
    """u_step, or the limit for None, at any number of states with axes (state, point)."""
    read, space = iterates.function(step), iterates.space
    count = _ENTRIES // (space.degree + 1) ** space.states
    return np.concatenate([read(y[:, k : k + count]) for k in range(0, y.shape[1], count)])


def _unit_cells(space: Space) -> Any:
    """A DOLFINx mesh on this process with as many cells along each axis, each of width 1."""
    from rothe.backend.startup import MPI, dolfinx

    meshes, corners = dolfinx.mesh, np.array([[0] * space.states, space.grid], float)
    if space.states == 1:
        return meshes.create_interval(MPI.COMM_SELF, space.cells, corners[:, 0])
    if space.states == 2:
        return meshes.create_rectangle(MPI.COMM_SELF, corners, space.grid, meshes.CellType.quadrilateral)
    return meshes.create_box(MPI.COMM_SELF, corners, space.grid, meshes.CellType.hexahedron)


def dolfinx_function(iterates: Iterates, step: int | None) -> Any:
    """The interpolant on the solution's own cells, in its own degree.

    Its nodes on the boundary are read from just inside, since u may jump at a barrier.
    """
    require_dolfinx("solution.function")
    from rothe.backend.startup import dolfinx

    space = iterates.space

    def stretched(x: Array) -> Array:
        return np.array([np.interp(x[k], np.arange(len(e)), e) for k, e in enumerate(space.edges)])

    mesh = _unit_cells(space)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", space.degree)))
    u.name = "u_limit" if step is None else f"u_{step}"
    nodes = u.function_space.tabulate_dof_coordinates()[:, : space.states]
    y = stretched(nodes.clip(_INSET, np.subtract(space.grid, _INSET)).T)
    inside = np.nextafter(space.box, space.box[:, ::-1])
    u.x.array[:] = values_at(iterates, step, y.clip(inside[:, :1], inside[:, 1:]))
    mesh.geometry.x[:, : space.states] = stretched(np.rint(mesh.geometry.x.T)).T
    return u
