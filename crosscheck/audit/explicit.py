"""Rothe's method with the jump term taken at the old step, as many PIDE solvers take it."""

from dataclasses import replace

import numpy as np

from levysde import Brownian, Case
from levysde.support.arrays import Array

_ACCURACY = 1e-6
_DEGREES = (4, 6)


def explicit_jumps(case: Case) -> tuple[Array, Array]:
    """The values of q (u_i - u_{i-1}) = L u_i + J u_{i-1}, and their change with the elements' degree.

    L is the generator without its jumps, and J the rest. The case has one state and one driver.
    """
    coarse, fine = (_march(case, degree) for degree in _DEGREES)
    return fine, np.abs(fine - coarse)


def _march(case: Case, degree: int) -> Array:
    from rothe.backend.serial import SciPyBackend
    from rothe.fem.domain import choose_box
    from rothe.fem.mesh import Mesh
    from rothe.fem.setting import Setting
    from rothe.stepping.discretisation import Discretisation, Machine

    (driver,) = case.sde.drivers
    smooth = replace(case.sde, drivers=(Brownian(mean=driver.b, sigma=driver.sigma),))
    problem = Setting(case.query, _ACCURACY)
    mesh = Mesh.first(problem, choose_box(problem)).bisected()
    whole, local = (
        Discretisation(part, mesh, degree, 2, Machine(SciPyBackend))
        for part in (problem, Setting(case.replace(sde=smooth).query, _ACCURACY))
    )
    u, rows = whole.start, []
    for _ in range(case.steps):
        jumps = whole.matrix @ u + whole.sources[0] - local.matrix @ u
        (u,) = local.march(case.rate, 1, start=u + whole.space.project(jumps) / case.rate)
        rows.append(whole.space.at(case.starts) @ u)
    return np.array(rows)[np.array(case.reported_steps) - 1]
