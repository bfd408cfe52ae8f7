"""Tensor-product meshes, graded from the points outward, with vertices where the problem is rough."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from levysde.formula.kinks import line
from levysde.support.arrays import Array
from rothe.fem.breaks import find_breaks
from rothe.fem.domain import choose_box
from rothe.fem.lattice import seams, site_edges
from rothe.fem.setting import Setting

_GRADING = 5.0  # the most by which neighbouring cells differ in width; more would spoil the conditioning
_POLLUTION = 0.2  # how much of an unresolved feature's error passes through each cell
_LAYER_SHARE = 1e-4  # of the accuracy, for the power law at a singular barrier; a layer is cheap
_TAIL_DECADES = (0.5, 2, 4, 8, 13, 20, 30)  # of the chance to get there: a cell for each, at least
_CORE_CELLS = 12  # times the fineness: the most across the core, however far apart the points are
_PAYOFF_RATIO, _FEWEST_CELLS = (
    5,
    4,
)  # f's growth over a cell that a polynomial still follows; cells on an axis
_OFFSETS = 1.5 ** np.arange(-4, 350)  # of the knots beyond the core, in typical moves: from 0.2 to 1e61
_CORE_KNOTS = 33  # more than the core has cells
_REMOTE = 1e-4  # the chance to get to a cell that the refinement has had little reason to split
_SLIVER, _SLACK = 0.2, 0.05  # of a cell: too little to add one beyond the old end, or between two breaks


@dataclass(frozen=True, eq=False)
class Mesh:
    """The vertices along each axis. `breaks` are those at which the solution may not be smooth."""

    edges: tuple[Array, ...]
    breaks: tuple[Array, ...]

    @classmethod
    def first(cls, setting: Setting, box: Array | None = None) -> "Mesh":
        """A mesh from the problem's scales alone, by default on the box that they suggest."""
        box = choose_box(setting) if box is None else box
        return cls(*zip(*(_first_axis(setting, box, axis) for axis in range(len(box))), strict=True))

    @property
    def box(self) -> Array:
        return np.array([edges[[0, -1]] for edges in self.edges])

    def bisected(self) -> "Mesh":
        """With every cell halved, but for those of a lattice, in which u is constant."""
        halved = (e if seams(e).any() else np.union1d(e, (e[1:] + e[:-1]) / 2) for e in self.edges)
        return Mesh(tuple(halved), self.breaks)

    def extended(self, setting: Setting, box: Array) -> "Mesh":
        """With new cells out to a larger box, and the remote cells halved to damp what they pass on."""
        fresh = Mesh.first(setting, box)
        axes = []
        for axis, (old, new, breaks) in enumerate(zip(self.edges, fresh.edges, fresh.breaks, strict=True)):
            if setting.lattice[axis] is not None:
                axes.append(new)
                continue
            middles = (old[1:] + old[:-1]) / 2
            old = np.union1d(old, middles[setting.reach.probability(axis, middles) < _REMOTE])
            margin = _SLIVER * np.diff(old)[[0, -1]]
            added = new[(new < old[0] - margin[0]) | (new > old[-1] + margin[1])]
            axes.append(graded(np.unique(np.concatenate([old[1:-1], added, new[[0, -1]], breaks]))))
        return Mesh(tuple(axes), fresh.breaks)

    def influence(self, setting: Setting) -> Array:
        """For each cell, about how much of an error there reaches the query's points.

        Along each axis it is the chance that paths get there, or `_POLLUTION` to the power of the number of
        cells in between if that is more. The least over the axes counts. No path gets into a seam.
        """
        factors = []
        for axis, edges in enumerate(self.edges):
            chance = setting.reach.probability(axis, edges)
            homes = np.unique(np.searchsorted(edges[1:-1], setting.query.starts[axis]))
            apart = np.abs(np.arange(len(edges) - 1)[:, None] - homes).min(1)
            factor = np.max([chance[1:], chance[:-1], _POLLUTION ** apart.clip(0, 100)], axis=0)
            factors.append(np.where(seams(edges), _POLLUTION**100, factor))
        return reduce(np.minimum.outer, factors)


def spread_vertices(knots: Array, counts: Array, breaks: Array) -> Array:
    """Vertices that put about `counts` cells between neighbouring knots, and include the breaks.

    This is equidistribution: between two breaks the vertices are evenly spaced in the running count.
    """
    total = np.append(0, counts.cumsum())
    pieces = [knots[:1]]
    for low, high in pairwise(np.union1d(knots[[0, -1]], breaks)):
        start, end = np.interp([low, high], knots, total)
        inner = np.linspace(start, end, max(math.ceil(end - start - _SLACK), 1) + 1)[1:-1]
        pieces += [np.interp(inner, total, knots), np.array([high])]
    return graded(np.unique(np.concatenate(pieces)))


def graded(edges: Array) -> Array:
    """With every cell split that is much wider than a neighbour, unless that is a seam."""
    while True:
        h = np.diff(edges)
        around = np.pad(np.where(seams(edges), np.inf, h), 1, constant_values=np.inf)
        left, right = around[:-2], around[2:]
        wide = h > _GRADING * np.minimum(left, right)
        if not wide.any():
            return edges
        step = np.minimum(np.minimum(left, right) * (_GRADING - 1), h / 2)
        edges = np.union1d(edges, np.where(left < right, edges[:-1] + step, edges[1:] - step)[wide])


def _first_axis(setting: Setting, box: Array, axis: int) -> tuple[Array, Array]:
    """The vertices and the breaks along one axis.

    The knots sample the axis, evenly in the core, where most paths stay, and geometrically beyond it.
    Between two knots the number of cells is the largest of three needs: cells of even size in the core
    that grow in proportion to the distance from it; one for each of `_TAIL_DECADES`; and one for each
    growth of the payoff by `_PAYOFF_RATIO`. Layers that halve are added at a singular barrier.
    """
    query, reach = setting.query, setting.reach
    (low, high), scale = box[axis], reach.scale[axis]
    if (sites := setting.lattice[axis]) is not None:
        edges = site_edges(sites, low, high, query.claim.region[axis], scale)
        return edges, edges
    tails = np.array([reach.box(10.0**-decade)[axis] for decade in _TAIL_DECADES])
    core, offsets, rings = tails[0], scale * _OFFSETS, np.arange(len(tails))
    samples = [
        tails.ravel(),
        core[0] - offsets,
        core[1] + offsets,
        np.linspace(core[0], core[1], _CORE_KNOTS),
    ]
    knots = np.unique(np.concatenate([*samples, box[axis]]).clip(low, high))

    size, inner = max(scale, np.ptp(core) / _CORE_CELLS), knots.clip(*core)
    envelope = setting.scale + setting.claim_size(line(query.starts[:, 0], axis, knots))
    middle, beyond = np.searchsorted(knots, query.starts[axis, 0]), knots - inner
    for outward in (envelope[middle:], envelope[middle::-1]):
        np.maximum.accumulate(outward, out=outward)
    measures = [
        setting.tuning.fineness * (inner / size + np.sign(beyond) * np.log1p(np.abs(beyond) / size)),
        np.interp(knots, tails[:, 1], rings) - np.interp(-knots, -tails[:, 0], rings),
        np.log(envelope) / math.log(_PAYOFF_RATIO),
    ]
    counts = np.abs(np.diff(measures)).max(0)
    breaks = find_breaks(setting, box, axis, knots)
    edges = spread_vertices(knots, counts * max(1, _FEWEST_CELLS / counts.sum()), breaks)
    for barrier in setting.singular_barriers:
        if barrier.axis == axis and barrier.exponent > 0 and barrier.place in (low, high):
            allowed = _LAYER_SHARE * barrier.exponent * setting.accuracy
            layers = barrier.layers(
                query.rate * setting.scale / allowed, setting.tuning.layer_ratio, setting.tuning.most_layers
            )
            edges = graded(np.union1d(edges, layers[(low < layers) & (layers < high)]))
    return edges, breaks
