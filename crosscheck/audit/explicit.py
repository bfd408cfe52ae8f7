"""Rothe's method with the jump term taken at the old step, as many PIDE solvers take it."""

from dataclasses import replace

import numpy as np

from levysde import Brownian, Case
from levysde.support.arrays import Array

_ACCURACY = 1e-6  # sizes the mesh and the domain: far below the error of treating the jumps explicitly
_DEGREES, _QUADRATURE_ORDER = (4, 6), 2  # those with which `rothe.solve` starts


def explicit_jumps(case: Case) -> tuple[Array, Array]:
    """The values of q (u_i - u_{i-1}) = L u_i + J u_{i-1}, and their change with the elements' degree.

    L is the generator without its jumps, and J the rest. The case has one state and one driver.
    """
    coarse, fine = (explicit_iterates(case, case.starts, degree) for degree in _DEGREES)
    return fine, np.abs(fine - coarse)


def explicit_iterates(case: Case, y: Array, degree: int = _DEGREES[-1]) -> Array:
    """With axes (reported step, point of y)."""
    from rothe.backend import Resources, choose
    from rothe.fem import Mesh, Setting
    from rothe.stepping import Discretisation, Stepper

    (driver,) = case.sde.drivers
    smooth = case.replace(sde=replace(case.sde, drivers=(Brownian(mean=driver.b, sigma=driver.sigma),)))
    settings = [Setting(part.query, _ACCURACY) for part in (case, smooth)]
    mesh, serial = Mesh.first(settings[0]).bisected(), Resources(choose("scipy", 1, None, []))
    whole, local = (Discretisation(part, mesh, degree, _QUADRATURE_ORDER, serial) for part in settings)
    u, rows, stepper = whole.payoff.start, [], Stepper(local, case.rate)
    for _ in range(case.query.steps):
        jumps = whole.generator(u) + whole.payoff.source - local.generator(u)
        u = stepper.step(u + whole.space.project(jumps) / case.rate, local.payoff)
        rows.append(whole.space.evaluation_matrix(y) @ u)
    return np.array(rows)[np.array(case.reported_steps) - 1]
