"""The solution as a guide for Monte Carlo: right wherever paths go and at every time, not just at the points.

A guide needs no error estimate, since a poor one only costs paths. It is solved for once more, on one
process and on a mesh that is wider than the solution's and closes in on its breaks.
"""

import math
from functools import partial

import numpy as np

from levysde import CaseError
from levysde.formula.kinks import line
from levysde.model.guide import NODES, Guide, cell_nodes
from levysde.support.arrays import Array
from rothe.backend.base import Matrix, NotSolved, Resources
from rothe.fem import Mesh, Setting, Space, domain
from rothe.fem.element import FINE
from rothe.fem.mesh import graded
from rothe.stepping.discretisation import Discretisation
from rothe.stepping.panels import Panels
from rothe.stepping.periods import periods
from rothe.stepping.stepper import PAYOFF, rothe_steps
from rothe.stepping.timeline import Timeline

_TAIL_SAFETY = 1e2  # Monte Carlo bounds what lies beyond the guide a priori, so that must be this much less
_PADDING = 3  # cells that are solved on and dropped: each keeps a fifth of the cut's error from the guide
_LOOSEST = 0.3  # of the default accuracy
_THINNEST = 2e-6  # typical moves: in a narrower cell, rounding spoils the second derivative
_STEEP_SHARE = 1e-2  # of the relative accuracy, in typical moves, for the last cell where u is steep
_ROUNDING = 1e-10  # of a state's size: a narrower cell has under six digits
_JUMP = 1e-3  # of the payoff's scale, across `_THINNEST`: far more than a slope gives
_GRID = 64  # a vertex is rounded to this part of its cells, so that the ranks' rounding leaves no trace
_MOST_VALUES = 1 << 23  # in the iterates: 64 MB


def _layered(edges: Array, breaks: Array, narrowest: Array, ratio: float) -> Array:
    """With cells that shrink geometrically towards each break, down to about its own narrowest width."""
    layers = [edges]
    for vertex, least in zip(np.searchsorted(edges, breaks), narrowest, strict=True):
        for neighbour in edges[max(vertex - 1, 0) : vertex + 2]:
            if (width := neighbour - edges[vertex]) != 0:
                count = math.floor(math.log(abs(width) / least, ratio))
                layers.append(edges[vertex] + width / ratio ** np.arange(1, count + 1))
    return np.unique(np.concatenate(layers))


def _rounded(edges: Array, breaks: Array) -> Array:
    widths = np.diff(edges)
    unit = 2.0 ** np.floor(np.log2(np.minimum(widths[1:], widths[:-1]) / _GRID))
    inner = np.where(np.isin(edges[1:-1], breaks), edges[1:-1], (edges[1:-1] / unit).round() * unit)
    return np.concatenate([edges[:1], inner, edges[-1:]])


def _padded(edges: Array, walls: Array) -> Array:
    """With cells beyond each end that is no wall, none of which goes over half the way to one."""
    ends = []
    for (last, before), wall in zip((edges[:2], edges[:-3:-1]), walls, strict=True):
        vertices = [last]
        for _ in range(_PADDING if (wall - last) * (last - before) > 0 else 0):
            vertices.append(vertices[-1] + min(last - before, wall - vertices[-1], key=abs) / 2)
        ends += vertices
    return np.union1d(edges, ends)


def _payoff_jumps(setting: Setting, mesh: Mesh) -> bool:
    """Whether f jumps at a break, as at a barrier where it is not the rebate, or the rebate in time."""
    query = setting.query
    dates = [date for period in periods(query) for date in period.probes[::2]]
    for axis, breaks in enumerate(mesh.breaks):
        gap = _THINNEST * setting.reach.scale[axis]
        y = line(query.starts[:, 0], axis, np.append(breaks - gap, breaks + gap))
        values = np.array([query.claim.frozen(date).value(y, finite=False) for date in dates])
        changes = np.append(np.diff(values[0].reshape(2, -1), axis=0), values[2::2] - values[1:-1:2])
        if (np.abs(changes) > _JUMP * setting.scale).any():
            return True
    return False


def _layer_share(setting: Setting, mesh: Mesh) -> float:
    """The narrowest cell at a break, in typical moves. Only the limit's guide must follow f itself."""
    tuning, jumps = setting.tuning, setting.query.limit and _payoff_jumps(setting, mesh)
    at_jump = tuning.barrier_exponent if setting.query.claim.has_barrier else tuning.jump_exponent
    exponent = at_jump if jumps else tuning.layer_exponent
    return max((_accuracy(setting) / setting.scale) ** exponent, _THINNEST)


def _accuracy(setting: Setting) -> float:
    """The paths that a loose tolerance takes cost more than a finer guide."""
    return min(setting.accuracy, _LOOSEST * setting.tuning.accuracy * setting.scale)


def _narrowest(setting: Setting, mesh: Mesh, axis: int) -> Array:
    """The width of the narrowest cell at each break along an axis.

    At a barrier under infinitely many jumps and no Brownian noise, u rises like a fractional power of the
    distance, and the residual in the last cell has a mean like its width. One state can afford to close in.
    """
    query, breaks = setting.query, mesh.breaks[axis]
    move = min(setting.reach.scale[axis], np.ptp(mesh.box[axis]))
    if query.limit and query.states > 1:  # a layer is a few cells deep, and only the diffusion smooths a kink
        gains = query.snapshots[0].dynamics.coefficient_at(query.starts)[axis].T
        diffused = np.linalg.norm(gains * [driver.sigma for driver in query.dynamics.drivers], axis=1).max()
        move = np.clip(
            diffused * math.sqrt(query.horizon) or move, move / setting.tuning.layer_ratio**2, move
        )
    widths, y = (
        np.full(len(breaks), _layer_share(setting, mesh) * move),
        line(query.starts[:, 0], axis, breaks),
    )
    brownian = np.array([driver.sigma > 0 for driver in query.dynamics.drivers])
    active = np.array(
        [any(math.isinf(side.intensity) for side in one.sides) for one in query.dynamics.drivers]
    )
    for frozen in query.snapshots if query.states == 1 else ():
        felt = frozen.dynamics.coefficient_at(y, finite=False)[axis] != 0
        steep = np.isin(breaks, query.claim.region[axis]) & felt[active].any(0) & ~felt[brownian].any(0)
        wanted = _STEEP_SHARE * _accuracy(setting) / setting.scale * move
        widths[steep] = np.maximum(wanted, _ROUNDING * np.maximum(np.abs(breaks[steep]), move))
    return widths


def _meshes(setting: Setting, mesh: Mesh) -> tuple[tuple[Array, ...], Mesh]:
    """The guide's cells, and the mesh that is solved on, which pads them.

    They are the solution's, with wider tails and with layers at the breaks, less every other vertex while
    they are too many. On a lattice the guide's cells reach from site to site.
    """
    box, wanted, tuning = mesh.box, domain.choose_box(setting, _TAIL_SAFETY), setting.tuning
    box = np.column_stack([np.minimum(box[:, 0], wanted[:, 0]), np.maximum(box[:, 1], wanted[:, 1])])
    mesh, walls = mesh.extended(setting, box), setting.query.claim.clip(setting.reach.invariant_bounds)
    values = max(setting.query.reported_steps, default=1) * NODES ** len(box)
    most = min(tuning.guide_cells, _MOST_VALUES // values)

    def cells(axis: int, stride: int) -> tuple[Array, Array]:
        edges, breaks = mesh.edges[axis], mesh.breaks[axis]
        if (sites := setting.lattice[axis]) is not None:
            return np.union1d(sites.clip(edges[0], edges[-1]), edges[[0, -1]]), edges
        kept = np.union1d(edges[::stride], [*breaks, edges[-1]])
        layered = _layered(kept, breaks, _narrowest(setting, mesh, axis), tuning.layer_ratio)
        return (own := _rounded(graded(layered), breaks)), _padded(own, walls[axis])

    for stride in (1, 2, 4, 8):
        axes, padded = zip(*(cells(axis, stride) for axis in range(len(box))), strict=True)
        if math.prod(len(edges) - 1 for edges in axes) <= most:
            return axes, Mesh(padded, mesh.breaks)
    raise CaseError(f"a guide would need more than the {most:,} cells that there is room for")


def _sampler(line: Space, sites: Array | None, x: Array) -> Matrix:
    """The matrix that reads a function of one axis at x.

    On a lattice it is known at the sites alone. A spline through them has no residual there, and little
    between them, where Monte Carlo cannot tell that paths never go.
    """
    if sites is None:
        return line.evaluation_matrix(x[None])
    from scipy.interpolate import make_interp_spline  # it is slow to import, and seldom needed

    sites = sites[line.contains(sites[None])]
    values = line.evaluation_matrix(sites[None]).toarray()
    return make_interp_spline(sites, values, min(NODES, len(sites)) - 1)(x)


def _on_grid(setting: Setting, space: Space, cells: tuple[Array, ...], functions: list[Array]) -> Array:
    if not functions:
        return np.empty((0, *(len(cell_nodes(own)) for own in cells)))
    values = np.transpose(functions).reshape(*space.shape, -1)
    for edges, sites, own in zip(space.edges, setting.lattice, cells, strict=True):
        matrix = _sampler(Space([edges], space.degree), sites, cell_nodes(own))
        values = (matrix @ values.reshape(len(values), -1)).T.reshape(*values.shape[1:], -1)
    return values


def guide_from(setting: Setting, mesh: Mesh, order: int, resources: Resources) -> Guide:
    """The guide that goes with a solution on that mesh, by quadratures of that order."""
    (cells, mesh), query = _meshes(setting, mesh), setting.query
    try:
        timeline = Timeline(Discretisation(setting.frozen(query.time_of(1)), mesh, FINE, order, resources))
        iterates = [*rothe_steps(timeline, PAYOFF, max(query.reported_steps, default=0))]
        found = (
            Panels(timeline, _accuracy(setting), _layer_share(setting, mesh)).evolution()
            if query.limit
            else None
        )
    except NotSolved as failure:
        raise CaseError(f"Rothe's equations for a guide could not be solved ({failure})") from None
    on_grid = partial(_on_grid, setting, timeline.space, cells)
    return Guide(cells, on_grid(iterates), *((found[0], on_grid(found[1])) if found else ()))
