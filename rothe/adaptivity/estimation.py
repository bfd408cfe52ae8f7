"""One solve on one mesh, with its distance from solutions that are worse in one way each."""

import math
from collections.abc import Iterable

import numpy as np

from levysde.support.arrays import Array
from rothe.adaptivity.refinement import indicators
from rothe.backend.base import GMRES_TOLERANCE, Resources
from rothe.fem import Mesh, Setting, Space
from rothe.fem.boundary import MOST_COMPOUNDING, known_values
from rothe.fem.element import COARSE, FINE
from rothe.solution import Values
from rothe.stepping import Discretisation, krylov, march
from rothe.stepping.evaluation import PointEvaluator

_PROBES = np.array([[0, 0.1, -0.1, 0.25, -0.25], [0, 0.25, -0.25, -0.1, 0.1]])  # around a point, in cells
_SAFETY, _SMOOTH_SAFETY = 3, 1.5  # enough if the fine error is under 3/4, or 3/5, of the coarse one
_ROUNDING, _SETUP_STEPS = 1e-14, 16  # lost in a direct solve; the projection and the reading, as so many
_KEPT_VALUES = 2**24  # 128 MB; past this many, only every so-manyth iterate is kept
_TIME_SHARE = 0.04  # of the accuracy, for the limit: Arnoldi's method gains a digit in a few solves
_LEAST_TOLERANCE = 1e-12  # of the payoff's size, below which its residual is rounding
_FIRST_STEP_DISCOUNT = 100  # see `EstimatedSolve.indicators`
_OUTLASTING = 3  # t_n exceeds T more than a third of the time, so its bound is over a third of T's


def fine_mesh(setting: Setting, mesh: Mesh) -> Mesh:
    """The mesh of the reported solution."""
    return mesh.bisected() if setting.tuning.bisects else mesh


class _Run:
    """A discretisation's values at the probes, with axes (reported step, point, probe)."""

    def __init__(self, discretisation: Discretisation, probes: Array, keep: Iterable[int] = ()) -> None:
        self.discretisation, self.setting = discretisation, discretisation.setting
        query, start, y = self.setting.query, discretisation.payoff.start, probes.reshape(len(probes), -1)
        self.evaluator = PointEvaluator(self.setting, discretisation.space, y, start)
        self.snapshots: list[Array] = []
        self.iterates, self.shape = {0: start}, probes.shape[1:]
        kept, reported, rows = set(keep), set(query.reported_steps), []
        for step, u in enumerate(march(discretisation, discretisation.payoff, query.steps), 1):
            if step in reported:
                rows.append(self.evaluator.iterate(u, step).reshape(self.shape))
            if step in kept:
                self.iterates[step] = u
        self.values = np.array(rows)

    def limit(self, share: float) -> tuple[Array, Array]:
        """u(T) at the probes, and the bound on its error in time, aimed at that share of the accuracy."""
        growth = math.exp(min(self.setting.growth_rate * self.setting.query.horizon, MOST_COMPOUNDING))
        envelope = self.evaluator.matrix @ self.discretisation.envelope
        sizes = growth * np.abs(envelope).reshape(self.shape).max(-1)
        tolerance = max(share * self.setting.accuracy / sizes.max(), _LEAST_TOLERANCE)
        found = krylov.evolve(self.discretisation, tolerance)
        self.snapshots = found.snapshots
        return self.evaluator.limit(found.final).reshape(self.shape), (found.error + _LEAST_TOLERANCE) * sizes

    def truncation_bound(self) -> Array:
        """The bound on the error of the domain's cut at the reported steps, and then at the last step."""
        query = self.setting.query
        wanted = {*query.reported_steps, query.steps}
        bounds = enumerate(march(self.discretisation, self.discretisation.truncation_bound, query.steps), 1)
        rows = [self.evaluator.truncation_bound(u).reshape(self.shape) for i, u in bounds if i in wanted]
        return np.array([*rows[: len(query.reported_steps)], rows[-1]])


class EstimatedSolve:
    """The solution with the higher degree, judged against that with the lower one (a hierarchical estimate).

    A difference may pass through zero at a point by chance, so each is taken at its largest over
    probes around the point and over neighbouring steps.
    """

    def __init__(self, setting: Setting, mesh: Mesh, order: int, resources: Resources) -> None:
        self.setting, self.mesh, self.order, self.resources = setting, mesh, order, resources
        query, space = setting.query, Space(mesh.edges, COARSE)
        offsets = space.widths_at(query.starts)[:, :, None] * _PROBES[: space.states, None]
        self.probes = (query.starts[:, :, None] + offsets).clip(*space.box.T[:, :, None, None])
        self.exact = known_values(setting, space, query.starts)[0]

        self.coarse = _Run(Discretisation(setting, mesh, COARSE, order, resources), self.probes)
        fine = Discretisation(setting, fine_mesh(setting, mesh), FINE, order, resources)
        self.space, first = fine.space, query.reported_steps[0]
        stride = math.ceil(query.steps * fine.space.size / _KEPT_VALUES)
        self.watched = {min(first * 2**k, query.steps) for k in range(query.steps.bit_length() + 1)}
        self.fine = _Run(fine, self.probes, [1, *self.watched, *range(0, query.steps + 1, stride)])
        distance = self._over_rows(self.fine.values - self.coarse.values)
        self.mesh_error = self._mesh_error(self.fine.values, distance)

    def _over_probes(self, difference: Array) -> Array:
        return np.where(self.exact, np.abs(difference[..., 0]), np.abs(difference).max(-1))

    def _over_rows(self, difference: Array) -> Array:
        sizes = self._over_probes(difference)
        adjacent = (np.diff(self.setting.query.reported_steps) == 1)[:, None]
        pooled = sizes.copy()
        pooled[1:] = np.maximum(pooled[1:], sizes[:-1] * adjacent)
        pooled[:-1] = np.maximum(pooled[:-1], sizes[1:] * adjacent)
        return pooled

    def _mesh_error(self, fine: Array, distance: Array) -> Array:
        """A safety factor times the distance between the two degrees, plus what each step loses in its solve.

        If the fine error is θ times the coarse one, it is at most θ/(1 - θ) times their distance. At a
        singularity the higher degree gains little, so θ is larger there.
        """
        safety = _SMOOTH_SAFETY if self.setting.smooth and not any(map(len, self.mesh.breaks)) else _SAFETY
        unit = GMRES_TOLERANCE if self.fine.discretisation.generator.matrix_free else _ROUNDING
        sizes = self.setting.scale + np.abs(fine[..., 0])
        return safety * distance + unit * (self.setting.query.steps + _SETUP_STEPS) * sizes

    def indicators(self) -> list[Array]:
        """Where to refine, by the first reported iterate, its doublings, and the states on the way to T.

        u_1 counts at a hundredth even if it is not reported. It is the roughest iterate, and later steps
        smooth most of its error away: at full weight it would draw all cells, and at none a feature that is
        lost in the first step would never be found.
        """
        first, watched = self.fine.iterates[1], [self.fine.iterates[step] for step in self.watched]
        functions = [first / _FIRST_STEP_DISCOUNT, *self.fine.snapshots, *watched]
        return indicators(self.setting, self.mesh, self.space, functions)

    def measure(self) -> tuple[Values, Values | None]:
        """The rows and the limit, if it is asked for, with every source of their error.

        The error of the quadratures is the change in the lower degree's solution when they are one order
        coarser. That of the domain is the truncation bound, at its largest over the steps so far.
        """
        setting, coarse = self.setting, self.coarse
        rough = _Run(Discretisation(setting, self.mesh, COARSE, self.order - 1, self.resources), self.probes)
        bounds = self._over_probes((self.fine if setting.tuning.bisects else coarse).truncation_bound())
        budget = {"mesh": self.mesh_error, "quadrature": self._over_rows(coarse.values - rough.values)}
        rows = Values.of(self.fine.values[..., 0], budget | {"domain": np.maximum.accumulate(bounds[:-1])})
        if not setting.query.limit:
            return rows, None
        (best, time), (worse, _) = self.fine.limit(_TIME_SHARE), coarse.limit(_TIME_SHARE * 2)
        has_jumps = any(driver.sides for driver in setting.query.dynamics.drivers)
        same = not has_jumps and np.array_equal(coarse.iterates[0], rough.iterates[0])
        budget = {
            "mesh": self._mesh_error(best, self._over_probes(best - worse)),
            "quadrature": self._over_probes(worse - (worse if same else rough.limit(_TIME_SHARE * 2)[0])),
            "domain": _OUTLASTING * bounds.max(0),
            "time": time,
        }
        return rows, Values.of(best[..., 0], budget)
