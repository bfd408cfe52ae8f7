"""A problem on one finite element space: its generator, its initial value and its known values."""

from typing import NamedTuple

import numpy as np

from levysde.support import ranks
from levysde.support.arrays import Array
from rothe.backend.base import Resources
from rothe.fem import Mesh, Setting
from rothe.fem.boundary import known_values, power_laws
from rothe.fem.load import payoff_load
from rothe.generator.operator import Generator


class RightHandSide(NamedTuple):
    """The data of a march: u_0, the load from outside the domain, and the values at the known nodes."""

    start: Array
    source: Array
    known_values: Array


class Discretisation:
    """The equations on a mesh, with elements of that degree.

    A higher quadrature `order` makes every quadrature of the jumps and of the payoff finer.

    Attributes:
        known: the nodes at which u = `ties` u + a known value takes the place of the equation.
        payoff: the right-hand side of Rothe's iterates. It starts from the L² projection of f.
        truncation_bound: a second right-hand side of the same equations. It starts from 0, with the bound
            on |u_i - f| outside the domain. By the maximum principle its solution bounds the error that
            cutting the domain makes.
        envelope: the size of the solution around each node, in which unit it is solved for.
    """

    def __init__(self, setting: Setting, mesh: Mesh, degree: int, order: int, resources: Resources) -> None:
        self.setting, self.generator = setting, Generator(setting, mesh, degree, order, resources)
        self.space = space = self.generator.space
        backend = self.generator.backend
        load = ranks.on_all(backend.comm, lambda: payoff_load(setting, mesh, space, backend.cells, order))
        start = space.project(backend.total(load))

        known, values = known_values(setting, space, space.nodes)
        if not np.isfinite(values).all():
            setting.query.claim.payoff.finite(*space.nodes[:, ~np.isfinite(values).all(0)])
        self.ties, errors = power_laws(setting, space)
        tied = np.diff(self.ties.indptr) > 0
        self.known, values[0, tied], values[1, tied] = known | tied, 0, errors[tied]
        self.payoff = RightHandSide(start, self.generator.sources[0], values[0])
        self.truncation_bound = RightHandSide(np.zeros(space.size), self.generator.sources[1], values[1])

        dofs, sizes = space.dofs(np.arange(space.cells)), np.zeros(space.size)
        np.maximum.at(sizes, dofs, np.abs(start[dofs]).max(1, keepdims=True))
        self.envelope = sizes + setting.scale
