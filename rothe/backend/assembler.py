"""DOLFINx integrates the UFL of the local terms over the cells of a tensor-product mesh."""

import threading
from functools import cache

import basix.ufl
import numpy as np
import ufl

from levysde.support.arrays import Array, Indices
from rothe.backend.form_cache import compile_expression
from rothe.backend.forms import Coefficients, local_terms, quadrature_elements
from rothe.backend.startup import MPI, dolfinx
from rothe.fem import Space

CELLS = {1: "interval", 2: "quadrilateral"}  # FFCx has no sum factorisation, which a hexahedron needs
_BATCH = 64  # cells at a time, which keeps the work in the processor's cache


class Assembler:
    """∫ v `local_terms`(u) over each cell, for all basis functions u and v of the cell.

    A mesh and its function spaces take longer to set up than a small problem takes to solve. So one mesh of
    loose cells is kept, and its vertices are moved onto each batch of cells in turn.

    The test function v is common to all terms. So DOLFINx evaluates the terms of each u at the quadrature
    points, and one matrix product tests them. FFCx's kernel for the bilinear form would test each
    derivative on its own, which takes three to four times as long. If the kernel cannot be built, a
    `SetupError` says why.
    """

    def __init__(self, states: int, degree: int) -> None:
        cell, variant, self._lock = CELLS[states], basix.LagrangeVariant.gll_warped, threading.Lock()
        self._corners = np.array([*np.ndindex(*[2] * states)], dtype=float)[:, ::-1]  # in DOLFINx's order
        geometry = basix.ufl.element("Lagrange", cell, 1, shape=(states,))
        vertices = (self._corners + 2 * np.arange(_BATCH)[:, None, None]).reshape(-1, states)
        cells = np.arange(len(vertices)).reshape(_BATCH, -1)
        self._mesh = mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(geometry), vertices)

        unit, only = Space([np.array([0.0, 1.0])] * states, degree), np.zeros(1, dtype=int)
        points, weights = unit.points(only)[:, 0].T.copy(), unit.reference.weights
        element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant, discontinuous=True)
        self._functions = dolfinx.fem.functionspace(mesh, element)
        spaces = (dolfinx.fem.functionspace(mesh, e) for e in quadrature_elements(cell, points, weights))
        self._coefficients = Coefficients(*map(dolfinx.fem.Function, spaces))

        terms = local_terms(ufl.Argument(self._functions, 0), *self._coefficients)
        self._kernel = compile_expression(terms * abs(ufl.JacobianDeterminant(mesh)), points)
        given = [function._cpp_object for function in self._coefficients]
        self._terms = dolfinx.cpp.fem.create_expression_float64(
            self._kernel, given, [], [], self._functions._cpp_object
        )
        self._tests = unit.reference.values.T * weights
        self._nodes = np.lexsort(element.basix_element.points.round(9).T[::-1])  # in the space's order

    def matrices(self, space: Space, cells: Indices, coefficients: Array) -> Array:
        """As `Backend.cell_matrices` gives them."""
        lows = np.array([edges[i] for edges, i in zip(space.edges, space.index(cells), strict=True)])
        vertices = lows.T[:, None] + space.sizes(cells).T[:, None] * self._corners
        matrices = np.empty((len(cells), len(self._nodes), len(self._nodes)))
        with self._lock:
            for batch in (slice(first, first + _BATCH) for first in range(0, len(cells), _BATCH)):
                matrices[batch] = self._batch(vertices[batch], coefficients[:, batch])
        return matrices

    def _batch(self, vertices: Array, coefficients: Array) -> Array:
        (count, _, states), mesh = vertices.shape, self._mesh
        mesh.geometry.x[mesh.geometry.dofmaps[0][:count], :states] = vertices
        for function, values in zip(self._coefficients, np.split(coefficients, [1, 1 + states]), strict=True):
            slots = function.function_space.dofmap.list[:count]
            function.x.array.reshape(-1, len(values))[slots] = values.transpose(1, 2, 0)
        cells, terms = np.arange(count, dtype=np.int32), np.zeros((count, *self._tests.T.shape))
        packed = dolfinx.cpp.fem.pack_coefficients(self._terms, mesh._cpp_object, cells)
        dolfinx.cpp.fem.tabulate_expression(terms, self._terms, np.zeros(0), packed, mesh._cpp_object, cells)
        return (self._tests @ terms).take(self._nodes, 2)


assembler = cache(Assembler)
