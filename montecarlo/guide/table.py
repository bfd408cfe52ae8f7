"""The table of a guide's residual, with bounds on what the table and the paths can miss of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from levysde import CaseError
from levysde.analysis.reach import reach
from levysde.formula.expression import describe_state
from levysde.model.guide import NODES
from levysde.support.arrays import Array
from montecarlo.chain.boundaries import boundaries
from montecarlo.chain.guards import crossing_distance
from montecarlo.guide.generator import Generator
from montecarlo.guide.occupation import Occupation
from montecarlo.guide.pieces import Pieces, grid
from montecarlo.guide.region import Region
from montecarlo.guide.summation import Summation

_SAFETY = 3.0  # on a chance or an error that was probed; a bin of the pilot or two probes are that uncertain
_ESCAPE_SHARE = 1e-3  # of the band, for each end of the box and for the largest jumps: both are cheap
_TABLE_SHARE = 0.1  # of the band, for the table's interpolation
_MOST_ROUNDS = 6  # of splitting cells. Each gains a factor of 2 at a jump, and far more elsewhere
_MOST_VALUES = 1 << 24  # in a table that is split: 128 MB
_SPLIT_SHARE = 0.9  # of the interpolation error: the cells that make up this much are split
_PROBES = np.array([[0.055, 0.5, 0.945], [0.68, 0.055, 0.32]])  # across a cell: between the nodes, where it errs
_VISITS = 1024  # pilot states at which the table is probed too, since paths may gather between the nodes


@dataclass(frozen=True, eq=False)
class ResidualTable:
    """What paths read, and for each cell:

    Attributes:
        centres: the guide at the points, with axes (output, point).
        sizes: the most that a path which stayed in the cell would add up.
        chances: about how often a reading is in it.
        bias: a bound on the error from interpolating the residual, from the box, and from singular layers.
    """

    pieces: Pieces
    centres: Array
    sizes: Array
    chances: Array
    bias: float

    @property
    def mean_size(self) -> float:
        """A bound on the mean size of a path's sum, however the paths err within a cell."""
        return _SAFETY * float((self.sizes * self.chances).sum())

    @cached_property
    def _largest_first(self) -> tuple[Array, Array]:
        order = np.argsort(-self.sizes, axis=None, kind="stable")
        return self.sizes.ravel()[order], _SAFETY * self.chances.ravel()[order].cumsum()

    def unseen(self, chance: float) -> float:
        """The mean size in the cells with the largest sizes that have that chance together."""
        sizes, chances = self._largest_first
        return float((sizes * np.diff(np.minimum(chances / chance, 1), prepend=0)).sum())


class Tabulation:
    """Refits a guide, applies the generator at the nodes of every cell, and splits cells until the table
    is within its share of the `target`. `pilot` has the axes (cloud, register, path), for steps at `rate`."""

    def __init__(self, summation: Summation, pilot: Array, rate: float, target: float, threads: int) -> None:
        self.summation, self.query, self.rate, self.target = summation, summation.query, rate, target
        query, states = self.query, self.query.states
        clouds, weights = pilot[:, :states], pilot[:, states:].prod(1)
        alive = np.moveaxis(clouds, 1, 0)[:, weights != 0]
        visited = np.hstack([query.starts, alive])
        self.region = Region.around(query, summation.guide.edges, visited, _ESCAPE_SHARE * target)
        self.occupation = Occupation(reach(query), clouds, weights, self.region.decay)
        box = np.array([edges[[0, -1]] for edges in self.region.edges])
        every = slice(None, None, max(alive.shape[1] // _VISITS, 1))
        self.visits, self.visit_weights = alive[:, every].clip(box[:, :1], box[:, 1:]), np.abs(weights[weights != 0][every])
        self.guide = self._refit()
        largest = np.abs(self.guide.coefficients[(..., *[0] * states)]).max() or 1.0
        negligible = _ESCAPE_SHARE * target / (largest * query.horizon * len(query.dynamics.terms))
        self.generator = Generator(query.dynamics, self.region.kills, negligible, threads)

    def _refit(self) -> Pieces:
        """The guide on the region's cells. Beyond its own it is taken to be the payoff."""
        edges, values, states = self.summation.guide.edges, self.summation.values, self.query.states
        cells = values.reshape(len(values), *(n for vertices in edges for n in (len(vertices) - 1, NODES)))
        given = Pieces.through(edges, cells.transpose(*range(1, cells.ndim, 2), *range(2, cells.ndim, 2), 0))
        if not all(map(np.array_equal, edges, self.region.edges)):
            y = grid(self.region.edges)
            inside = np.all([(edges[k][0] < y[k]) & (y[k] < edges[k][-1]) for k in range(states)], axis=0)
            given = Pieces.through(self.region.edges, np.where(inside[..., None], given(y), self._payoff(y)[..., None]))
        return given.smoothed(self.region.pinned)

    def _payoff(self, y: Array) -> Array:
        return np.nan_to_num(self.query.claim.value(y, finite=False), posinf=0, neginf=0)

    def _exact(self, g: Pieces, y: Array, parts: int = 1) -> Array:
        """The table's functions at y, with axes (..., function)."""
        values = g(y)
        residuals = self.summation.residuals(values, replace(self.generator, parts=parts)(g, y))
        return np.concatenate([-values[..., :1], residuals], axis=-1)

    def _errors(self, g: Pieces, table: Pieces, chances: Array) -> Array:
        """Each cell's part of the table's error, against a finer rule for the jumps at other places."""

        def error(y: Array) -> Array:
            return self.summation.size(np.nan_to_num(self._exact(g, y, parts=2) - table(y), posinf=0, neginf=0)[..., 1:])

        lows, widths = (np.meshgrid(*map(part, g.edges), indexing="ij") for part in (lambda e: e[:-1], np.diff))
        probes = np.array([low[..., None] + width[..., None] * t for low, width, t in zip(lows, widths, _PROBES, strict=False)])
        errors, visited = error(probes).mean(-1) * chances, np.zeros_like(chances)
        if self.visits.size:
            cells = tuple(np.searchsorted(edges[1:-1], x, "right") for edges, x in zip(g.edges, self.visits, strict=True))
            np.add.at(visited, cells, error(self.visits) * self.visit_weights / len(self.visit_weights))
        return _SAFETY * np.maximum(errors, visited)

    def _layer_bias(self, table: Pieces, y: Array, chances: Array) -> float:
        """What lies nearer to a singular boundary than the steps resolve, so that no level would show it.

        There the process has the mass d^κ within d, and the chain reads the boundary's own value.
        """
        bias, states = 0.0, self.query.states
        for boundary in boundaries(self.query):
            approach = boundary.approach
            if not (boundary.in_reach and approach.is_rough):
                continue
            depth = crossing_distance(approach, approach.noise_pace, self.rate)
            d = approach.inward * (table.edges[approach.axis] - approach.place)
            within = (np.minimum(d[1:], d[:-1]) >= 0) & (np.maximum(d[1:], d[:-1]) <= depth)
            if not within.any():
                continue
            near = y.compress(within, approach.axis + 1)
            on = np.where(np.arange(states).reshape(-1, *[1] * 2 * states) == approach.axis, approach.place, near)
            changes = self.summation.size((table(near) - (boundary.barrier is None) * table(on))[..., 1:])
            masses = np.abs(np.diff(d.clip(0) ** boundary.mass_exponent))[within]
            changes = np.moveaxis(changes.mean(tuple(range(-states, 0))), approach.axis, -1)
            bias += float((chances.compress(within, approach.axis).sum(approach.axis) * (changes * masses).sum(-1)).sum() / masses.sum())
        return bias

    def table(self) -> ResidualTable:
        g, states, before = self.guide, self.query.states, math.inf
        for _ in range(_MOST_ROUNDS):
            y, chances = grid(g.edges), self.occupation.chances(g.edges)
            values = self._exact(g, y)
            undefined = ~np.isfinite(values).all(-1)
            values[undefined] = 0
            table = Pieces.through(g.edges, values)
            errors = self._errors(g, table, chances)
            edges = _split(g.edges, errors)
            too_many = values.size * math.prod(map(len, edges)) / math.prod(map(len, g.edges)) > _MOST_VALUES
            if errors.sum() <= _TABLE_SHARE * self.target or errors.sum() > before / 1.5 or too_many or _ == _MOST_ROUNDS - 1:
                break
            g, before = Pieces.through(edges, g(grid(edges))).smoothed(self.region.pinned), errors.sum()
        nodes = tuple(range(states, 2 * states))
        if (chances * undefined.any(nodes)).sum() * np.abs(self._payoff(y)).max() > _ESCAPE_SHARE * self.target:
            raise CaseError(f"the guide's residual is undefined at {describe_state(y[:, undefined][:, 0])}")
        sizes = self.summation.size(values[..., 1:], nodes) + np.abs(self._payoff(y) + values[..., 0]).max(nodes)
        fixed = _SAFETY * self.region.escapes.sum() + 2 * _ESCAPE_SHARE * self.target
        centres = g(self.query.starts)[:, self.summation.reported].T
        return ResidualTable(table, centres, sizes, chances, float(errors.sum() + fixed + self._layer_bias(table, y, chances)))


def _split(edges: tuple[Array, ...], errors: Array) -> tuple[Array, ...]:
    """With the slabs of cells halved that hold most of the error."""
    axes = []
    for axis, vertices in enumerate(edges):
        slabs = np.moveaxis(errors, axis, 0).reshape(len(vertices) - 1, -1).sum(1)
        order = np.argsort(-slabs, kind="stable")
        worst = order[: np.searchsorted(slabs[order].cumsum(), _SPLIT_SHARE * slabs.sum()) + 1]
        axes.append(np.union1d(vertices, (vertices[worst] + vertices[worst + 1]) / 2))
    return tuple(axes)
