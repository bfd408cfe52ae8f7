"""Tensor-product meshes, graded from the points outward, with vertices where the problem is rough."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from levysde.formula.kinks import line
from levysde.support.arrays import Array
from rothe.fem.breaks import find_breaks
from rothe.fem.setting import Setting

_GRADING = 5.0  # the most by which neighbouring cells differ in width
_POLLUTION = 0.2  # how much of an unresolved feature's error passes through each cell
_LAYER_SHARE = 1e-4  # of the accuracy, for the power law at a singular barrier; a layer is cheap
_TAIL_DECADES = (0.5, 2, 4, 8, 13, 20, 30)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The vertices along each axis. `breaks` are those at which the solution may not be smooth."""

    edges: tuple[Array, ...]
    breaks: tuple[Array, ...]

    @classmethod
    def first(cls, setting: Setting, box: Array) -> "Mesh":
        """A mesh from the problem's scales alone."""
        axes = [_first_axis(setting, box, axis) for axis in range(len(box))]
        return cls(tuple(edges for edges, _ in axes), tuple(breaks for _, breaks in axes))

    @property
    def box(self) -> Array:
        return np.array([edges[[0, -1]] for edges in self.edges])

    def bisected(self) -> "Mesh":
        return Mesh(tuple(np.union1d(e, (e[1:] + e[:-1]) / 2) for e in self.edges), self.breaks)

    def extended(self, setting: Setting, box: Array) -> "Mesh":
        """With new cells out to a larger box, and the remote cells halved to damp what they pass on."""
        fresh = Mesh.first(setting, box)
        axes = []
        for axis, (old, new, breaks) in enumerate(zip(self.edges, fresh.edges, fresh.breaks, strict=True)):
            middles = (old[1:] + old[:-1]) / 2
            old = np.union1d(old, middles[setting.reach.probability(axis, middles) < 1e-4])
            margin = 0.2 * np.diff(old)[[0, -1]]
            added = new[(new < old[0] - margin[0]) | (new > old[-1] + margin[1])]
            axes.append(graded(np.unique(np.concatenate([old[1:-1], added, new[[0, -1]], breaks]))))
        return Mesh(tuple(axes), fresh.breaks)

    def influence(self, setting: Setting) -> Array:
        """For each cell, about how much of an error there reaches the case's points."""
        factors = []
        for axis, edges in enumerate(self.edges):
            chance = setting.reach.probability(axis, edges)
            homes = np.unique(np.searchsorted(edges[1:-1], setting.query.starts[axis]))
            apart = np.abs(np.arange(len(edges) - 1)[:, None] - homes).min(1)
            factors.append(np.max([chance[1:], chance[:-1], _POLLUTION ** apart.clip(0, 100)], axis=0))
        return reduce(np.minimum.outer, factors)


def spread_vertices(knots: Array, counts: Array, breaks: Array) -> Array:
    """Vertices that put about `counts` cells between neighbouring knots, and include the breaks."""
    total = np.append(0, counts.cumsum())
    pieces = [knots[:1]]
    for low, high in pairwise(np.union1d(knots[[0, -1]], breaks)):
        start, end = np.interp([low, high], knots, total)
        inner = np.linspace(start, end, max(math.ceil(end - start - 0.05), 1) + 1)[1:-1]
        pieces += [np.interp(inner, total, knots), np.array([high])]
    return graded(np.unique(np.concatenate(pieces)))


def graded(edges: Array) -> Array:
    """With every cell split that is much wider than a neighbour."""
    while True:
        h = np.diff(edges)
        left, right = np.append(np.inf, h[:-1]), np.append(h[1:], np.inf)
        wide = h > _GRADING * np.minimum(left, right)
        if not wide.any():
            return edges
        step = np.minimum(np.minimum(left, right) * (_GRADING - 1), h / 2)
        edges = np.union1d(edges, np.where(left < right, edges[:-1] + step, edges[1:] - step)[wide])


def _first_axis(setting: Setting, box: Array, axis: int) -> tuple[Array, Array]:
    query, reach = setting.query, setting.reach
    (low, high), scale = box[axis], reach.scale[axis]
    tails = np.array([reach.box(10.0**-decade)[axis] for decade in _TAIL_DECADES])
    core = tails[0]
    offsets = scale * 1.5 ** np.arange(-4, 350)
    knots = np.concatenate(
        [tails.ravel(), core[0] - offsets, core[1] + offsets, np.linspace(core[0], core[1], 33), box[axis]]
    )
    knots = np.unique(knots.clip(low, high))

    fineness = 2.0 if query.states == 1 else 1.0
    size = max(scale, np.ptp(core) / 12)
    inner = knots.clip(*core)
    rings = np.arange(len(tails))
    envelope = setting.scale + np.nan_to_num(
        np.abs(query.claim.payoff(*line(query.starts[:, 0], axis, knots))), posinf=0
    )
    middle = np.searchsorted(knots, query.starts[axis, 0])
    for outward in (envelope[middle:], envelope[middle::-1]):
        np.maximum.accumulate(outward, out=outward)
    measures = [
        fineness * (inner / size + np.sign(knots - inner) * np.log1p(np.abs(knots - inner) / size)),
        np.interp(knots, tails[:, 1], rings) - np.interp(-knots, -tails[:, 0], rings),
        np.log(envelope) / math.log(5),
    ]
    counts = np.abs(np.diff(measures)).max(0)
    breaks = find_breaks(setting, box, axis, knots)
    edges = spread_vertices(knots, counts * max(1, 4 / counts.sum()), breaks)
    for barrier, exponent in setting.singular_barriers.items():
        if exponent > 0 and barrier.place in (low, high):
            layers = barrier.layers(query.rate * setting.scale / (_LAYER_SHARE * exponent * setting.accuracy))
            edges = graded(np.union1d(edges, layers[(low < layers) & (layers < high)]))
    return edges, breaks
