"""The one variational form that serves every case."""

from functools import cache
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl

from rothe.backend.form_cache import compile_form
from rothe.fem import Space


class Form(NamedTuple):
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
    quadrature = basix.ufl.quadrature_element(cell, (len(unit.derivatives),), points=points, weights=weights)
    space = ufl.FunctionSpace(domain, element)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    c = ufl.Coefficient(ufl.FunctionSpace(domain, quadrature))
    operator = sum(c[k] * (u.dx(*axes) if axes else u) for k, axes in enumerate(unit.derivatives))
    return Form(compile_form(operator * v * ufl.dx(domain)), element, quadrature, c)
