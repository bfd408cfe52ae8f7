"""The drift, the Brownian parts, and the rate at which events leave a state."""

from typing import Any

import numpy as np
import ufl
from scipy.sparse import csr_array

from levysde.model.dynamics import Dynamics
from levysde.support import ranks
from levysde.support.arrays import Array
from rothe.backend.form_cache import compile_form
from rothe.backend.forms import Coefficients, local_terms, quadrature_elements
from rothe.backend.startup import dolfinx
from rothe.unstructured.faces import Faces
from rothe.unstructured.simplices import Simplices


def _diffusion(dynamics: Dynamics, y: Array) -> Array:
    """D = Σ sigma² a aᵀ/2 over the drivers, with axes (point, state, state)."""
    columns = np.array([noise.driver.sigma * noise.at(y) for noise in dynamics.noises])
    return np.einsum("jkn,jln->nkl", columns, columns) / 2


def _coefficients(dynamics: Dynamics, y: Array) -> Coefficients:
    """With the points first. A driver's drift is the one that goes with compensating its jumps below 1."""
    rate = sum((event.rate_at(y) for event in dynamics.events), np.zeros(y.shape[1]))
    drift = dynamics.drift_at(y) + sum(n.driver.truncated_drift(1.0) * n.at(y) for n in dynamics.noises)
    return Coefficients(-rate, drift.T, _diffusion(dynamics, y))


class CellForm:
    """∫ v `local_terms`(u) over the cells, by DOLFINx. All ranks build it together, and assemble alone."""

    def __init__(self, V: Any, mesh: Simplices) -> None:
        self.mesh, (points, weights) = mesh, mesh.rule
        reference_volume = 1 / mesh.states
        elements = quadrature_elements(V.mesh.topology.cell_name(), points[:, 1:], reference_volume * weights)
        spaces = (dolfinx.fem.functionspace(V.mesh, element) for element in elements)
        self.coefficients = Coefficients(*map(dolfinx.fem.Function, spaces))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        form = local_terms(u, *self.coefficients) * v * ufl.dx
        compiled, given = ranks.on_all(V.mesh.comm, lambda: compile_form(form)), self.coefficients
        self.form = dolfinx.fem.create_form(compiled, [V, V], V.mesh, {}, {c: c for c in given}, {})
        self.local = dolfinx.fem.create_matrix(self.form)

    def matrix(self, dynamics: Dynamics) -> csr_array:
        mesh, local = self.mesh, self.local
        y = (mesh.rule[0] @ mesh.vertices[mesh.own]).reshape(-1, mesh.states).T
        for function, values in zip(self.coefficients, _coefficients(dynamics, y), strict=True):
            slots = function.function_space.dofmap.list[: len(mesh.own)].ravel()
            function.x.array.reshape(-1, *values.shape[1:])[slots] = values
        dolfinx.fem.assemble_matrix(local, self.form)
        rows = np.repeat(np.arange(len(local.indptr) - 1, dtype=np.int32), np.diff(local.indptr))
        places = [local.index_map(k).local_to_global(index) for k, index in enumerate((rows, local.indices))]
        return csr_array((local.data, places), shape=(mesh.size, mesh.size))


def diffusion_on_faces(mesh: Simplices, dynamics: Dynamics) -> csr_array:
    """The part of ∫ v D:∇²u that lies on the faces: ∫ v [Dn·∇u], of which each side gives half.

    With the cells' part this is -∫ ∇u·div(Dv), the usual weak form. So on the boundary the one side gives
    the whole, and the natural condition is Dn·∇u = 0.
    """
    faces = Faces.of(mesh, mesh.own)
    conormals = np.einsum("nkl,nl->nk", _diffusion(dynamics, faces.states), faces.normals)
    return faces.kinks(np.where(faces.inner, 0.5, 1.0)[:, None] * conormals)
