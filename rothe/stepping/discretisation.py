"""A problem on one finite element space: its generator, its initial value and its known values."""

from copy import copy
from typing import NamedTuple

import numpy as np

from levysde.formula.expression import Function
from levysde.support import ranks
from levysde.support.arrays import Array
from rothe.backend.base import Resources
from rothe.backend.partition import Partition
from rothe.fem import Mesh, Setting
from rothe.fem.boundary import known_values, power_laws
from rothe.fem.load import adaptive_load
from rothe.generator.operator import Generator


class RightHandSide(NamedTuple):
    """The data of a march: u_0, the load of each step, and the values at the known nodes."""

    start: Array
    source: Array
    known_values: Array


class Discretisation:
    """The equations of a problem that does not read the time, on a mesh, with elements of that degree.

    They are `generator.apply_mass(u') = generator(u) + source`. A higher quadrature `order` makes every
    quadrature of the jumps and of the claim finer.

    Attributes:
        known: the nodes at which u = `ties` u + a known value takes the place of the equation.
        payoff: the right-hand side of Rothe's iterates. It starts from the L² projection of f, and its
            source is the running term and what the jumps out of the domain bring.
        truncation_bound: a second right-hand side of the same equations. It starts from 0, with the bound
            on |u_i - f| outside the domain. By the maximum principle its solution bounds the error that
            cutting the domain makes.
        envelope: the size of the solution around each node, in which unit it is solved for.
    """

    def __init__(self, setting: Setting, mesh: Mesh, degree: int, order: int, resources: Resources) -> None:
        self.setting, self.generator = setting, Generator(setting, mesh, degree, order, resources)
        self.space = space = self.generator.space
        self.partition = Partition(space)
        self._start = space.project(self._load(setting.query.claim.payoff, 1.0))
        if (resting := self.generator.resting).any():
            self._start[resting] = setting.query.claim.payoff.finite(*space.nodes[:, resting])
        self._running = self._running_load()
        self._set_sides()

        dofs, sizes = space.dofs(np.arange(space.cells)), np.zeros(space.size)
        np.maximum.at(sizes, dofs, np.abs(self._start[dofs]).max(1, keepdims=True))
        self.envelope = sizes + setting.scale

    def at(self, time: float) -> "Discretisation":
        """That of the same timed problem at another calendar time; itself if nothing differs then.

        It shares the space, the back end, u_0, the envelope, and the integrals of all that is equal.
        """
        setting = self.setting.frozen(time)
        if setting.query.problem == self.setting.query.problem:
            return self
        other = copy(self)
        other.setting, other.generator = setting, self.generator.of(setting)
        if setting.query.claim.running != self.setting.query.claim.running:
            other._running = other._running_load()
        other._set_sides()
        return other

    def _load(self, function: Function, weight: float) -> Array:
        """∫ function·v for each basis function v. Its error changes u `weight` times as much."""
        generator, backend = self.generator, self.generator.backend
        tolerance = self.setting.accuracy * 10.0**-generator.order / weight
        arguments = self.setting, generator.mesh, self.space, backend.cells, generator.order
        return backend.total(
            ranks.on_all(backend.comm, lambda: adaptive_load(function, tolerance, *arguments))
        )

    def _running_load(self) -> Array | float:
        running = self.setting.query.claim.running
        return self._load(running, self.setting.query.horizon) if running else 0.0

    def _set_sides(self) -> None:
        setting, space, sources = self.setting, self.space, self.generator.sources
        known, values = known_values(setting, space, space.nodes)
        if not np.isfinite(values).all():
            setting.query.claim.payoff.finite(*space.nodes[:, ~np.isfinite(values).all(0)])
        self.ties, offsets = power_laws(setting, space)
        tied = np.diff(self.ties.indptr) > 0
        self.known, values[:, tied] = known | tied, offsets[:, tied]
        source, resting = sources[0] + self._running, self.generator.resting
        source[resting] = (
            running.finite(*space.nodes[:, resting]) if (running := setting.query.claim.running) else 0
        )
        self.payoff = RightHandSide(self._start, source, values[0])
        self.truncation_bound = RightHandSide(np.zeros(space.size), sources[1], values[1])
