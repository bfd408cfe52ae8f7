"""One attempt on one mesh: the solution, and its distance from solutions that are worse in one way each."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from levysde.support.arrays import Array
from rothe.adaptivity.refinement import indicators
from rothe.backend.base import KRYLOV_TOLERANCE
from rothe.fem.boundary import Reader, known_values
from rothe.fem.mesh import Mesh
from rothe.fem.setting import Setting
from rothe.fem.space import Space
from rothe.solution import Values
from rothe.stepping import krylov
from rothe.stepping.discretisation import Discretisation, Machine

DEGREES = COARSE, FINE = 4, 6
_PROBES = np.array([[0, 0.1, -0.1, 0.25, -0.25], [0, 0.25, -0.25, -0.1, 0.1]])  # around a point, in cells
_SAFETY = 3  # at a singularity the higher degree gains little, so the difference is not much above its error
_KEPT_VALUES = 2**24  # past this many, only every so-manyth iterate is kept
_TIME_SHARE = 0.04  # of the accuracy, for the limit: Arnoldi's method gains a digit in a few solves
_LEAST_TOLERANCE = 1e-12  # of the payoff's size, below which its residual is rounding


def fine_mesh(mesh: Mesh) -> Mesh:
    """The mesh of the reported solution. Two states cannot afford four times the cells."""
    return mesh.bisected() if len(mesh.edges) == 1 else mesh


class _Run:
    """A discretisation's values at the probes, with axes (reported step, point, probe)."""

    def __init__(self, scheme: Discretisation, probes: Array, keep: Iterable[int] = ()) -> None:
        query = scheme.setting.query
        self.scheme, self.shape = scheme, probes.shape[1:]
        self.reader = Reader(scheme.setting, scheme.space, probes.reshape(len(probes), -1), scheme.start)
        self.snapshots: list[Array] = []
        self.iterates = {0: scheme.start}
        kept, reported, rows = set(keep), set(query.reported_steps), []
        for step, u in enumerate(scheme.march(query.rate, query.steps), 1):
            if step in reported:
                rows.append(self.reader(u, step, query.rate).reshape(self.shape))
            if step in kept:
                self.iterates[step] = u
        self.values = np.array(rows)

    def limit(self, share: float) -> tuple[Array, Array]:
        """u(T) at the probes, and the bound on the error in time at the points."""
        scheme, setting = self.scheme, self.scheme.setting
        growth = math.exp(min(setting.growth_rate * setting.query.horizon, 50))
        sizes = growth * np.abs(self.reader.matrix @ scheme.envelope).reshape(self.shape).max(-1)
        found = krylov.evolve(scheme, max(share * setting.accuracy / sizes.max(), _LEAST_TOLERANCE))
        self.snapshots = found.snapshots
        values = self.reader.at_time(found.final, setting.query.horizon)
        return values.reshape(self.shape), (found.error + _LEAST_TOLERANCE) * sizes

    def leak(self) -> Array:
        """The bound on the error of the domain's cut at the reported steps, and then at the last step."""
        query = self.scheme.setting.query
        wanted = {*query.reported_steps, query.steps}
        iterates = enumerate(self.scheme.march(query.rate, query.steps, leak=True), 1)
        rows = [self.reader.leak(u).reshape(self.shape) for step, u in iterates if step in wanted]
        return np.array([*rows[: len(query.reported_steps)], rows[-1]])


class Trial:
    """The solution with the higher degree, judged against that with the lower one.

    A difference may pass through zero at a point by chance, so each is taken at its largest over
    probes around the point and over neighbouring steps.
    """

    def __init__(self, setting: Setting, mesh: Mesh, level: int, machine: Machine) -> None:
        self.setting, self.mesh, self.level, self.machine = setting, mesh, level, machine
        query, space = setting.query, Space(mesh.edges, COARSE)
        sizes = np.array([space.widths[k][space.locate(k, x)] for k, x in enumerate(query.starts)])
        probes = query.starts[:, :, None] + sizes[:, :, None] * _PROBES[: space.states, None]
        self.probes = probes.clip(*space.box.T[:, :, None, None])
        self.exact = known_values(setting, space, query.starts)[0]

        self.coarse = _Run(Discretisation(setting, mesh, COARSE, level, machine), self.probes)
        fine = Discretisation(setting, fine_mesh(mesh), FINE, level, machine)
        stride = math.ceil(query.steps * fine.space.size / _KEPT_VALUES)
        first = query.reported_steps[0]
        self.watched = {min(first * 2**k, query.steps) for k in range(query.steps.bit_length() + 1)}
        self.fine = _Run(fine, self.probes, [1, *self.watched, *range(0, query.steps + 1, stride)])
        self.mesh_error = self._mesh_error(self.fine.values, self.coarse.values, self._over_rows)

    def _over_probes(self, difference: Array) -> Array:
        return np.where(self.exact, np.abs(difference[..., 0]), np.abs(difference).max(-1))

    def _over_rows(self, difference: Array) -> Array:
        sizes = self._over_probes(difference)
        adjacent = (np.diff(self.setting.query.reported_steps) == 1)[:, None]
        pooled = sizes.copy()
        pooled[1:] = np.maximum(pooled[1:], sizes[:-1] * adjacent)
        pooled[:-1] = np.maximum(pooled[:-1], sizes[1:] * adjacent)
        return pooled

    def _mesh_error(self, fine: Array, coarse: Array, pool: Callable[[Array], Array]) -> Array:
        safety = 1.5 if self.setting.smooth and not any(map(len, self.mesh.breaks)) else _SAFETY
        unit = 1e-14 if self.fine.scheme.landings is None else KRYLOV_TOLERANCE
        rounding = unit * (self.setting.query.steps + 16) * (self.setting.scale + np.abs(fine[..., 0]))
        return safety * pool(fine - coarse) + rounding

    def indicators(self) -> list[Array]:
        iterates = self.fine.iterates
        watched = [
            iterates[1] / 100,
            *self.fine.snapshots,
            *(iterates[step] for step in sorted(self.watched)),
        ]
        return indicators(self.setting, self.mesh, COARSE, self.fine.scheme.space, watched)

    @cached_property
    def _rough(self) -> _Run:
        """The lower degree again, with every quadrature one level coarser."""
        return _Run(
            Discretisation(self.setting, self.mesh, COARSE, self.level - 1, self.machine), self.probes
        )

    @cached_property
    def _leak(self) -> Array:
        return self._over_probes((self.fine if len(self.mesh.edges) == 1 else self.coarse).leak())

    @cached_property
    def rows(self) -> Values:
        budget = {
            "mesh": self.mesh_error,
            "quadrature": self._over_rows(self.coarse.values - self._rough.values),
            "domain": np.maximum.accumulate(self._leak[:-1]),
        }
        return Values.of(self.fine.values[..., 0], budget)

    @cached_property
    def limit(self) -> Values | None:
        if not self.setting.query.limit:
            return None
        (fine, time), (coarse, _) = self.fine.limit(_TIME_SHARE), self.coarse.limit(_TIME_SHARE * 2)
        one, other = self.coarse.scheme, self._rough.scheme
        same = not self.setting.has_jumps and np.array_equal(one.start, other.start)
        rough = coarse if same else self._rough.limit(_TIME_SHARE * 2)[0]
        budget = {
            "mesh": self._mesh_error(fine, coarse, self._over_probes),
            "quadrature": self._over_probes(coarse - rough),
            "domain": 3 * self._leak.max(0),  # t_n exceeds T more than a third of the time
            "time": time,
        }
        return Values.of(fine[..., 0], budget)
