"""Tensor-product meshes, graded from the points outward, with vertices where the problem is rough."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import pairwise

import numpy as np

from levysde.analysis.rays import DECADES
from levysde.formula.kinks import line
from levysde.support.arrays import Array
from rothe.fem.breaks import find_breaks
from rothe.fem.domain import choose_box
from rothe.fem.features import with_features
from rothe.fem.lattice import seams, site_edges
from rothe.fem.setting import Setting
from rothe.fem.visits import visits

_GRADING = 5.0  # the most by which neighbouring cells differ in width; more would spoil the conditioning
_GROWTH = 4.0  # the most that a first mesh aims at, with room for rounding the number of cells
_STEEP = _GRADING / 2  # a cell that is so many times as wide as the last is too wide once that is halved
POLLUTION = 0.04  # how much of an unresolved feature's error passes through each cell
_REMOTEST = 100  # cells: the pollution from further away would underflow
_LAYER_SHARE = 1e-4  # of the accuracy, for the power law at a singular barrier; a layer is cheap
_TAIL_DECADES = 2.4  # of the chance to get there: the fall that one cell can follow
_CORE_MOVES = 12  # the most typical moves that count across the core, however far apart the points are
_PAYOFF_RATIO = 5  # f's growth over a cell that a polynomial still follows
_ON_WALL = 1e-6  # of a typical move: an end so near to the furthest that paths get is a wall
_DIGITS = 1, 10  # the fewest and the most by which a first mesh is sized; past them it is a poor guess
_OFFSETS = 1.5 ** np.arange(-4, 350)  # of the knots beyond the core, in typical moves: from 0.2 to 1e61
_CORE_KNOTS = 33  # more than the core has cells
_REMOTE = 1e-4  # the chance to get to a cell that the refinement has had little reason to split
_SLIVER, _SLACK = 0.2, 0.25  # of a cell: too little to add one beyond the old end, or between two breaks


@dataclass(frozen=True, eq=False)
class Mesh:
    """The vertices along each axis. `breaks` are those at which the solution may not be smooth.

    `featured` says of each axis whether some of its cells are there to resolve a narrow feature of the data.
    """

    edges: tuple[Array, ...]
    breaks: tuple[Array, ...]
    featured: tuple[bool, ...] = ()

    @classmethod
    def first(cls, setting: Setting, box: Array | None = None) -> "Mesh":
        """A mesh from the problem's scales alone, by default on the box that they suggest."""
        box = choose_box(setting) if box is None else box

        def thinned(share: float) -> "Mesh":
            return cls(*zip(*(_first_axis(setting, box, k, share) for k in range(len(box))), strict=True))

        mesh = thinned(1.0)
        share = setting.tuning.first_cells / math.prod(len(edges) - 1 for edges in mesh.edges)
        return mesh if share >= 1 else thinned(share ** (1 / len(box)))

    @property
    def box(self) -> Array:
        return np.array([edges[[0, -1]] for edges in self.edges])

    def bisected(self) -> "Mesh":
        """With every cell halved, but for those of a lattice, in which u is constant."""
        halved = (e if seams(e).any() else np.union1d(e, (e[1:] + e[:-1]) / 2) for e in self.edges)
        return replace(self, edges=tuple(halved))

    def extended(self, setting: Setting, box: Array) -> "Mesh":
        """With new cells out to a larger box, and the remote cells halved to damp what they pass on."""
        fresh = Mesh.first(setting, box)
        axes = []
        for axis, (old, new, breaks) in enumerate(zip(self.edges, fresh.edges, fresh.breaks, strict=True)):
            if setting.lattice[axis] is not None:
                axes.append(new)
                continue
            middles = (old[1:] + old[:-1]) / 2
            old = np.union1d(old, middles[visits(setting.query).probability(axis, middles) < _REMOTE])
            margin = _SLIVER * np.diff(old)[[0, -1]]
            added = new[(new < old[0] - margin[0]) | (new > old[-1] + margin[1])]
            axes.append(graded(np.unique(np.concatenate([old[1:-1], added, new[[0, -1]], breaks])), breaks))
        return Mesh(tuple(axes), fresh.breaks, self.featured)

    def stretched(self, setting: Setting, box: Array) -> "Mesh":
        """With no more cells, but the outermost ones reaching to a larger box. A lattice stays as it is."""
        axes = zip(self.edges, box, setting.lattice, strict=True)
        edges = (np.r_[low, old[1:-1], high] if sites is None else old for old, (low, high), sites in axes)
        return replace(self, edges=tuple(edges))

    def chance(self, setting: Setting, axis: int) -> Array:
        """For each cell along an axis, about how likely paths are to get there. None gets into a seam."""
        edges = self.edges[axis]
        nearest = setting.query.starts[axis, 0].clip(edges[:-1], edges[1:])
        return visits(setting.query).probability(axis, nearest) * ~seams(edges)

    def cells_apart(self, setting: Setting, axis: int) -> Array:
        """For each cell along an axis, how many cells away the nearest point is. A seam is `_REMOTEST`.

        A point counts in all the cells in which its error is probed: up to a node's spacing away.
        """
        edges, starts = self.edges[axis], setting.query.starts[axis]
        spacing = np.diff(edges)[np.searchsorted(edges[1:-1], starts, "right")] / setting.tuning.degrees[0]
        homes = np.unique(np.searchsorted(edges[1:-1], [starts - spacing, starts, starts + spacing], "right"))
        apart = np.abs(np.arange(len(edges) - 1)[:, None] - homes).min(1)
        return np.where(seams(edges), _REMOTEST, apart.clip(max=_REMOTEST))


@lru_cache(maxsize=1)
def influence(mesh: Mesh, setting: Setting) -> Array:
    """For each cell, about how much of an error there reaches the query's points.

    Along each axis it is the chance that paths get there, or `POLLUTION` to the power of the number of
    cells in between if that is more. The least over the axes counts.
    """
    factors = (
        np.maximum(mesh.chance(setting, axis), POLLUTION ** mesh.cells_apart(setting, axis))
        for axis in range(len(mesh.edges))
    )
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
    return graded(np.unique(np.concatenate(pieces)), breaks)


def graded(edges: Array, fixed: Array | None = None) -> Array:
    """With every cell split that is much wider than a neighbour, unless that is a seam.

    Where cells grow steeply, as in a power tail, a split calls for that of every cell beyond it. So if only
    some vertices are `fixed`, the far one of such a cell moves to where it would be split.
    """
    while True:
        h = np.diff(edges)
        around = np.concatenate([[np.inf], np.where(seams(edges), np.inf, h), [np.inf]])
        left, right = around[:-2], around[2:]
        wide = h > _GRADING * np.minimum(left, right)
        if not wide.any():
            return edges
        step = np.minimum(np.minimum(left, right) * (_GRADING - 1), h / 2)
        cuts = np.where(left < right, edges[:-1] + step, edges[1:] - step)[wide]
        if fixed is not None:
            far, beyond = np.where(left < right, [edges[1:], right], [edges[:-1], left])
            steep = wide & (beyond > _STEEP * h) & (beyond < np.inf)
            edges = np.setdiff1d(edges, np.setdiff1d(far[steep], fixed))
        edges = np.union1d(edges, cuts)


def _needs(setting: Setting, axis: int, knots: Array, breaks: Array) -> Array:
    """The number of cells between neighbouring knots, which is the largest of four needs.

    With the relative accuracy ε and the lower degree p, a feature of length L takes cells of a width
    proportional to L·(ε/chance)^(1/(p + 1)), for the chance that paths get there.

    1. L is the typical move in the core, where most paths stay, and grows with the distance from it. The
       tuning may draw the core in towards the points.
    2. Beside a kink or a barrier L is the move up to the first reported step.
    3. The cut's error must die out on its way to the points, as fast as the chance to get there rises.
       Decades of chance beyond ε count half. An end that paths never pass has no such error, and gets no
       cell narrower than a typical move.
    4. The payoff may grow by `_PAYOFF_RATIO` in a cell.
    """
    query, paths, order = setting.query, visits(setting.query), setting.tuning.degrees[0] + 1
    tails, scale, start = paths.ends[:, axis], paths.scale[axis], query.starts[axis, 0]
    digits = np.clip(math.log10(setting.scale / setting.accuracy), *_DIGITS)
    fineness, widths = setting.tuning.fineness * 10 ** (digits / order), np.diff(knots)

    size, inset = max(scale, np.ptp(tails[0]) / _CORE_MOVES), setting.tuning.core_inset * scale
    starts = query.starts[axis]
    inner = knots.clip(min(tails[0, 0] + inset, starts.min()), max(tails[0, 1] - inset, starts.max()))
    core = fineness * np.diff(inner / size + np.sign(knots - inner) * np.log1p(np.abs(knots - inner) / size))

    middles, early = knots[1:] - widths / 2, min(query.reported_steps, default=query.steps) / query.steps
    lengths = scale * math.sqrt(early) + np.abs(middles[:, None] - breaks).min(1, initial=math.inf)
    kinks = fineness * widths / lengths * (early < 1)

    rings = (DECADES + np.minimum(DECADES, digits)) / 2 / _TAIL_DECADES
    tail = np.zeros(len(widths))
    for ends, cut, sign in zip(tails.T, knots[[0, -1]], (-1, 1), strict=True):
        own = np.abs(np.diff(np.interp(sign * knots, sign * ends, rings)))
        tail += own if sign * (ends[-1] - cut) > _ON_WALL * scale else np.minimum(own, widths / scale)

    envelope = setting.scale + setting.claim_size(line(query.starts[:, 0], axis, knots))
    for outward in (envelope[(middle := np.searchsorted(knots, start)) :], envelope[middle::-1]):
        np.maximum.accumulate(outward, out=outward)
    features = np.maximum(core, kinks) * paths.probability(axis, middles) ** (1 / order)
    return np.max([features, tail, np.abs(np.diff(np.log(envelope))) / math.log(_PAYOFF_RATIO)], axis=0)


def _gradual(knots: Array, counts: Array) -> Array:
    """The counts, raised where the cells would grow by more than `_GROWTH` each, as in a power tail.

    Widths h(x) grow by the factor exp(h') from cell to cell.
    """
    middles, widths = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / np.maximum(counts, 1e-100)
    allowed = widths + math.log(_GROWTH) * np.abs(middles[:, None] - middles)
    return np.diff(knots) / allowed.min(1)


def _first_axis(setting: Setting, box: Array, axis: int, share: float) -> tuple[Array, Array, bool]:
    """The vertices and the breaks along one axis, with that share of the cells that seem to be needed.

    The cells are counted between knots, which sample the axis evenly in the core and geometrically beyond
    it. Cells are halved around narrow features, and in layers at a singular barrier.
    """
    query, paths, (low, high) = setting.query, visits(setting.query), box[axis]
    if (sites := setting.lattice[axis]) is not None:
        edges = site_edges(sites, low, high, query.claim.region[axis], setting.reach.scale[axis])
        return edges, edges, False
    core, offsets = paths.ends[0, axis], paths.scale[axis] * _OFFSETS
    samples = [paths.ends[:, axis].ravel(), core[0] - offsets, core[1] + offsets, box[axis]]
    knots = np.unique(np.concatenate([*samples, np.linspace(core[0], core[1], _CORE_KNOTS)]).clip(low, high))
    breaks = find_breaks(setting, box, axis, knots)
    counts = _gradual(knots, share * _needs(setting, axis, knots, breaks))
    plain = spread_vertices(knots, counts * max(1, setting.tuning.fewest_cells / counts.sum()), breaks)
    edges = graded(with_features(setting, axis, plain))
    featured = len(edges) > len(plain)
    for barrier in setting.singular_barriers:
        if barrier.axis == axis and barrier.exponent > 0 and barrier.place in (low, high):
            allowed = _LAYER_SHARE * barrier.exponent * setting.accuracy
            layers = barrier.layers(
                query.rate * setting.scale / allowed, setting.tuning.layer_ratio, setting.tuning.most_layers
            )
            edges = graded(np.union1d(edges, layers[(low < layers) & (layers < high)]))
    return edges, breaks, featured
