"""The local terms of the generator, in UFL."""

from functools import cache
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl

from levysde.support.arrays import Array
from rothe.backend.form_cache import compile_expression
from rothe.backend.startup import dolfinx
from rothe.fem import Space

CELLS = {1: "interval", 2: "quadrilateral"}  # by the states; FFCx's tables for a hexahedron are too large


class Coefficients(NamedTuple):
    """A scalar, a vector and a matrix: the factors on u, on its gradient and on its Hessian."""

    reaction: Any
    drift: Any
    diffusion: Any


def local_terms(u: Any, reaction: Any, drift: Any, diffusion: Any) -> Any:
    """reaction·u + drift·∇u + diffusion:∇²u inside a cell.

    It is not integrated by parts, so no coefficient is differentiated. The part of ∇²u that lies on the
    faces, where the slope of u jumps, is for the caller to add.
    """
    return reaction * u + ufl.dot(drift, ufl.grad(u)) + ufl.inner(diffusion, ufl.grad(ufl.grad(u)))


def quadrature_elements(cell: str, points: Array, weights: Array) -> Coefficients:
    """The elements that hold each coefficient by its values at the points, with axes (point, state)."""
    states = points.shape[1]
    shapes = (), (states,), (states, states)
    return Coefficients(
        *(basix.ufl.quadrature_element(cell, s, points=points, weights=weights) for s in shapes)
    )


class _Reference(NamedTuple):
    """What all cells of one degree share. Nothing in it belongs to a mesh."""

    element: Any
    quadrature: Coefficients
    tests: Array  # each basis function times the weights, with axes (node, point)
    points: Array
    u: Any
    coefficients: Coefficients


@cache
def _reference(states: int, degree: int) -> _Reference:
    unit, only = Space([np.array([0.0, 1.0])] * states, degree), np.zeros(1, dtype=int)
    points, weights = unit.points(only)[:, 0].T.copy(), unit.weights(only)[0]
    cell, variant = CELLS[states], basix.LagrangeVariant.gll_warped
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(states,)))
    element = basix.ufl.element("Lagrange", cell, degree, lagrange_variant=variant, discontinuous=True)
    quadrature = quadrature_elements(cell, points, weights)
    coefficients = Coefficients(*(ufl.Coefficient(ufl.FunctionSpace(domain, e)) for e in quadrature))
    u = ufl.Argument(ufl.FunctionSpace(domain, element), 0)
    return _Reference(
        element, quadrature, element.tabulate(0, points)[0].T * weights, points, u, coefficients
    )


@cache
def compiled_terms(states: int, degree: int) -> Any:
    """The kernel of `CellMatrices`. A `SetupError` says why it cannot be built."""
    reference = _reference(states, degree)
    volume = abs(ufl.JacobianDeterminant(reference.u.ufl_function_space().ufl_domain()))
    return compile_expression(local_terms(reference.u, *reference.coefficients) * volume, reference.points)


class CellMatrices:
    """∫ v `local_terms`(u) over each cell of a DOLFINx mesh, for all basis functions u and v of the cell.

    The test function v is common to all terms. So DOLFINx evaluates the terms of each u at the quadrature
    points, and one matrix product tests them. FFCx's kernel for the bilinear form would test each
    derivative on its own, which takes three to four times as long.

    `functions` is the discontinuous Lagrange space, and `coefficients` are Functions on quadrature elements.
    """

    def __init__(self, mesh: Any, degree: int) -> None:
        self.mesh, self._reference = mesh, _reference(mesh.topology.dim, degree)
        self.functions = dolfinx.fem.functionspace(mesh, self._reference.element)
        spaces = (dolfinx.fem.functionspace(mesh, element) for element in self._reference.quadrature)
        self.coefficients = Coefficients(*map(dolfinx.fem.Function, spaces))
        given = [function._cpp_object for function in self.coefficients]
        self._terms = dolfinx.cpp.fem.create_expression_float64(
            compiled_terms(mesh.topology.dim, degree), given, [], [], self.functions._cpp_object
        )

    def assemble(self) -> Array:
        """The matrices of this rank's cells, with axes (cell, test node, trial node) in DOLFINx's order."""
        cells = np.arange(self.mesh.topology.index_map(self.mesh.topology.dim).size_local, dtype=np.int32)
        tests, mesh = self._reference.tests, self.mesh._cpp_object
        terms = np.zeros((len(cells), *tests.T.shape))
        packed = dolfinx.cpp.fem.pack_coefficients(self._terms, mesh, cells)
        dolfinx.cpp.fem.tabulate_expression(terms, self._terms, np.zeros(0), packed, mesh, cells)
        return tests @ terms
