"""The solution as a guide for Monte Carlo: right wherever paths go and at every time, not just at the points.

A guide needs no error estimate, since a poor one only costs paths. It is solved for once more, on one
process and on a mesh that is wider than the solution's and closes in on its breaks.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from levysde import CaseError
from levysde.formula.kinks import line
from levysde.model.guide import NODES, TIME_NODES, Guide, cell_nodes
from levysde.support.arrays import Array
from rothe.backend.base import NotSolved, Resources
from rothe.fem import Mesh, Setting, Space, domain
from rothe.fem.element import FINE
from rothe.fem.mesh import graded
from rothe.stepping import krylov
from rothe.stepping.discretisation import Discretisation
from rothe.stepping.scales import occupation
from rothe.stepping.stepper import PAYOFF, rothe_steps

_TAIL_SAFETY = 1e2  # Monte Carlo bounds what lies beyond the guide a priori, so that must be this much less
_PADDING = 3  # cells that are solved on and dropped: each keeps a fifth of the cut's error from the guide
_LOOSEST = 0.3  # of the default accuracy
_THINNEST = 2e-6  # typical moves: in a narrower cell, rounding spoils the second derivative
_JUMP = 1e-3  # of the payoff's scale, across such a cell: far more than a slope gives
_GRID = 64  # a vertex is rounded to this part of its cells, so that the ranks' rounding leaves no trace
_MOST_VALUES = 1 << 23  # in the iterates: 64 MB
_SPAN = 8.0  # the factor by which the time grows with one factorisation; Arnoldi's basis then stays small
_CALMING = 4  # a motion that cuts a span short is taken to need this much fewer panels from then on, at best
_KRYLOV_SHARE = 0.1  # of the accuracy, for each span: its error is a jump in time, not an oscillation
_HIGHEST = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * TIME_NODES - 1, NODES - 1))[-1]
_EXTRAPOLATED = 4  # nodes after t = 0 whose cubic gives the first; a higher degree amplifies stiff modes
_BACKWARDS = np.linalg.inv(np.vander(TIME_NODES[1 : 1 + _EXTRAPOLATED], increasing=True))[0]


def _layered(edges: Array, breaks: Array, narrowest: float, ratio: float) -> Array:
    """With cells that shrink geometrically towards each break, down to about that width."""
    layers = [edges]
    for vertex in np.flatnonzero(np.isin(edges, breaks)):
        for neighbour in edges[max(vertex - 1, 0) : vertex + 2]:
            if (width := neighbour - edges[vertex]) != 0:
                count = math.floor(math.log(abs(width) / narrowest, ratio))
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
    """Whether f jumps at a break, as it does at a barrier where it is not 0."""
    query = setting.query
    for axis, breaks in enumerate(mesh.breaks):
        gap = _THINNEST * setting.reach.scale[axis]
        y = line(query.starts[:, 0], axis, np.append(breaks - gap, breaks + gap))
        below, above = query.claim.frozen(query.horizon).value(y, finite=False).reshape(2, -1)
        if (np.abs(above - below) > _JUMP * setting.scale).any():
            return True
    return False


def _layer_share(setting: Setting, mesh: Mesh) -> float:
    """The narrowest cell at a break, in typical moves. Only the limit's guide must follow f itself."""
    tuning, jumps = setting.tuning, setting.query.limit and _payoff_jumps(setting, mesh)
    exponent = tuning.jump_exponent if jumps else tuning.layer_exponent
    return max((_accuracy(setting) / setting.scale) ** exponent, _THINNEST)


def _accuracy(setting: Setting) -> float:
    """The paths that a loose tolerance takes cost more than a finer guide."""
    return min(setting.accuracy, _LOOSEST * setting.tuning.accuracy * setting.scale)


def _meshes(setting: Setting, mesh: Mesh) -> tuple[tuple[Array, ...], Mesh]:
    """The guide's cells, and the mesh that is solved on, which pads them.

    They are the solution's, with wider tails and with layers at the breaks, less every other vertex while
    they are too many.
    """
    box, wanted, tuning = mesh.box, domain.choose_box(setting, _TAIL_SAFETY), setting.tuning
    box = np.column_stack([np.minimum(box[:, 0], wanted[:, 0]), np.maximum(box[:, 1], wanted[:, 1])])
    mesh, walls = mesh.extended(setting, box), setting.query.claim.clip(setting.reach.invariant_bounds)
    narrowest = _layer_share(setting, mesh) * np.minimum(setting.reach.scale, np.ptp(box, axis=1))
    most = min(
        tuning.guide_cells, _MOST_VALUES // (max(setting.query.reported_steps, default=1) * NODES ** len(box))
    )
    for stride in (1, 2, 4, 8):
        axes = []
        for edges, breaks, width in zip(mesh.edges, mesh.breaks, narrowest, strict=True):
            kept = np.union1d(edges[::stride], [*breaks, edges[-1]])
            axes.append(_rounded(graded(_layered(kept, breaks, width, tuning.layer_ratio)), breaks))
        if math.prod(len(edges) - 1 for edges in axes) <= most:
            return tuple(axes), Mesh(tuple(map(_padded, axes, walls)), mesh.breaks)
    raise CaseError(f"a guide would need more than the {most:,} cells that there is room for")


class _Panels:
    """Cuts the evolution into panels on which a polynomial in time follows it to the accuracy."""

    def __init__(self, discretisation: Discretisation, layer_share: float) -> None:
        self.discretisation, self.setting = discretisation, discretisation.setting
        self._shortest = self.setting.query.horizon * layer_share**2
        self._weights = occupation(discretisation)

    def _misfit(self, values: Array) -> float:
        """The highest Chebyshev coefficient in time, as a root mean square over paths, in accuracies."""
        return math.sqrt(self._weights @ (_HIGHEST @ values) ** 2) / _accuracy(self.setting)

    def _span(self, u: Array, length: float) -> tuple[Callable[[Array], Array], float]:
        tolerance = _KRYLOV_SHARE * _accuracy(self.setting) / self.setting.scale
        at, length = krylov.span(self.discretisation, u, length, tolerance, self.setting.query.horizon)
        return lambda times: np.array([at(t) if t > 0 else u for t in times]), length

    def _first_panel(self) -> tuple[float, Array]:
        """A time so short that one panel serves, although a rough payoff makes u singular at t = 0.

        It is no shorter than noise takes to cross the narrowest cell. The state at 0 is extrapolated, since
        the payoff's own would have a residual like that of a kink for the whole of the panel.
        """
        length, shortest = self.setting.query.horizon, self._shortest
        while True:
            at, length = self._span(self.discretisation.payoff.start, length)
            misfit = self._misfit(values := at(length * TIME_NODES))
            if misfit <= 1 or length <= shortest:
                values[0] += (not self.setting.smooth or self.setting.query.claim.has_barrier) * (
                    _BACKWARDS @ values[1 : 1 + _EXTRAPOLATED] - values[0]
                )
                return length, values
            length = max(length / max(misfit, _SPAN), shortest)  # the misfit of a kink falls like length^¾

    def _cut(
        self, at: Callable[[Array], Array], start: float, length: float
    ) -> Iterator[tuple[float, Array]]:
        """The panels of one span, each as its end and its values. The worst is halved in √t until all fit."""

        def panel(low: float, high: float) -> tuple[float, float, float, Array]:
            values = at(low + (high - low) * TIME_NODES)
            return self._misfit(values), low, high, values

        panels = [panel(0, length)]
        while len(panels) < self.setting.tuning.span_panels and max(one[0] for one in panels) > 1:
            _, low, high, _ = panels.pop(int(np.argmax([one[0] for one in panels])))
            middle = ((math.sqrt(start + low) + math.sqrt(start + high)) / 2) ** 2 - start
            panels += [panel(low, middle), panel(middle, high)]
        for _, _, high, values in sorted(panels, key=lambda one: one[1]):
            yield start + high, values

    def evolution(self) -> tuple[Array, list[Array]] | None:
        """The panels' ends and u at their nodes, unless that takes too many panels."""
        horizon, (first, values) = self.setting.query.horizon, self._first_panel()
        times, states, length = [0.0, first], list(values), (_SPAN - 1) * first
        while (left := horizon - times[-1]) > 1e-14 * horizon:
            asked = left if left < 1.5 * length else length  # no sliver at the end
            (at, length), before = self._span(states[-1], asked), len(times)
            for end, values in self._cut(at, times[-1], length):
                times.append(end)
                states += list(values[1:])
            to_come = (length < asked) * (len(times) - before) * (left / length - 1) / _CALMING
            if len(times) + to_come > self.setting.tuning.guide_panels:
                return None
            length = (_SPAN - 1) * times[-1] if length == asked else 2 * length
        return np.array([*times[:-1], horizon]), states


def _on_grid(space: Space, cells: tuple[Array, ...], functions: list[Array]) -> Array:
    if not functions:
        return np.empty((0, *(len(cell_nodes(own)) for own in cells)))
    values = np.transpose(functions).reshape(*space.shape, -1)
    for edges, own in zip(space.edges, cells, strict=True):
        matrix = Space([edges], space.degree).evaluation_matrix(cell_nodes(own)[None])
        values = (matrix @ values.reshape(len(values), -1)).T.reshape(*values.shape[1:], -1)
    return values


def guide_from(setting: Setting, mesh: Mesh, order: int, resources: Resources) -> Guide:
    """The guide that goes with a solution on that mesh, by quadratures of that order."""
    (cells, mesh), query = _meshes(setting, mesh), setting.query
    try:
        problem = Discretisation(setting.frozen(query.time_of(1)), mesh, FINE, order, resources)
        steps = rothe_steps(problem, PAYOFF, max(query.reported_steps, default=0))
        iterates = _on_grid(problem.space, cells, [*steps])
        found = _Panels(problem, _layer_share(setting, mesh)).evolution() if query.limit else None
    except NotSolved as failure:
        raise CaseError(f"Rothe's equations for a guide could not be solved ({failure})") from None
    return Guide(cells, iterates, *((found[0], _on_grid(problem.space, cells, found[1])) if found else ()))
