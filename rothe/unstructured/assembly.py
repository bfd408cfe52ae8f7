"""From a DOLFINx function space to the PETSc matrix of the generator."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
from scipy.sparse import csr_array

from levysde import CaseError
from levysde.errors import quote
from levysde.model.dynamics import Dynamics
from levysde.support import ranks
from rothe.backend.startup import PETSc, dolfinx
from rothe.unstructured.events import event_parts
from rothe.unstructured.jump_integral import jump_parts
from rothe.unstructured.local import CellForm, diffusion_on_faces
from rothe.unstructured.simplices import Simplices

_CELLS = {1: "interval", 2: "triangle"}


def _require_supported(V: Any, states: int) -> None:
    if not isinstance(V, dolfinx.fem.FunctionSpace):
        raise CaseError(f'V must be a dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), not {quote(V)}.')
    mesh, element = V.mesh, V.ufl_element()
    cell, dimension = mesh.topology.cell_name(), mesh.geometry.dim
    if cell not in _CELLS.values():
        raise CaseError(f"V has {cell} cells. Use a mesh of intervals or of triangles.")
    if cell != _CELLS.get(dimension):
        raise CaseError(f"V has {cell} cells in {dimension} dimensions. Drop the spare coordinates.")
    if dimension != states:
        raise CaseError(f"the SDE has {states} state(s), but the mesh has {dimension} dimension(s).")
    if mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        raise CaseError("V has curved cells. Use a mesh whose geometry has degree 1.")
    if mesh.geometry.x.dtype != np.float64:
        raise CaseError(f"V has coordinates of type {mesh.geometry.x.dtype}. Use a mesh of float64.")
    if element.reference_value_shape or element.is_mixed:
        raise CaseError('V is a vector or mixed space. Use a scalar one, such as ("Lagrange", 1).')
    if len(V.component()):
        raise CaseError("V is a view into a larger space. Use V.collapse()[0].")
    if element.element_family != basix.ElementFamily.P or V.element.needs_dof_transformations:
        raise CaseError(f'V has elements of the family {element.family_name}. Use ("Lagrange", degree).')
    if element.discontinuous:
        raise CaseError('V is discontinuous. Use a continuous space, such as ("Lagrange", 1).')


def _gathered(V: Any) -> Simplices:
    """The cells of all ranks, since a jump can land in any of them."""
    mesh, numbering = V.mesh, V.dofmap.index_map
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], : mesh.geometry.dim]
    local = V.dofmap.list[:count]
    dofs = numbering.local_to_global(local.ravel()).reshape(local.shape)
    own = (mesh.comm.exscan(count) or 0) + np.arange(count)
    vertices, dofs = (np.concatenate(mesh.comm.allgather(part)) for part in (corners, dofs))
    return Simplices(vertices, dofs, own, V.element.basix_element, numbering.size_global)


def _parts(dynamics: Dynamics, mesh: Simplices, cell_form: CellForm) -> Iterator[csr_array]:
    yield cell_form.matrix(dynamics)
    yield diffusion_on_faces(mesh, dynamics)
    for noise in dynamics.noises:
        yield from jump_parts(mesh, noise)
    for event in dynamics.events:
        yield from event_parts(mesh, event)


def _total(parts: Iterator[csr_array]) -> csr_array:
    """Sums of like size are added first, so that no entry is copied more than log n times."""
    sums: list[csr_array] = []
    for part in parts:
        while sums and sums[-1].nnz <= 2 * part.nnz:
            part = part + sums.pop()
        sums.append(part)
    return sum(reversed(sums[:-1]), sums[-1])


def _petsc_matrix(V: Any, share: csr_array) -> Any:
    """The sum of the ranks' shares, laid out as DOLFINx lays out its own matrices on V."""
    comm, numbering, entries = V.mesh.comm, V.dofmap.index_map, share.tocoo()
    diagonal = np.arange(*numbering.local_range)  # a Dirichlet condition needs room there
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(numbering.size_local, numbering.size_global)] * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(np.append(k, diagonal).astype(PETSc.IntType) for k in entries.coords))
    matrix.setValuesCOO(np.append(entries.data, np.zeros(len(diagonal))).astype(PETSc.ScalarType))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)  # the user may add other forms
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    local = PETSc.LGMap().create(np.append(diagonal, numbering.ghosts).astype(PETSc.IntType), comm=comm)
    matrix.setLGMap(local, local)
    local.destroy()
    return matrix


def generator_matrix(dynamics: Dynamics, V: Any) -> Any:
    _require_supported(V, dynamics.states)
    mesh = _gathered(V)
    cell_form = CellForm(V, mesh)
    share = ranks.on_all(V.mesh.comm, lambda: _total(_parts(dynamics, mesh, cell_form)))
    return _petsc_matrix(V, share)
