"""The solution as a guide for Monte Carlo: right wherever paths go and at every time, not just at the points.

A guide needs no error estimate, since a poor one only costs paths. It is solved for once more, on one
process and on a mesh that is wider than the solution's and closes in on its breaks.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from levysde import CaseError
from levysde.model.guide import NODES, TIME_NODES, Guide, cell_nodes
from levysde.support.arrays import Array
from rothe.backend.base import NotSolved
from rothe.fem import Mesh, Setting, Space, domain
from rothe.fem.mesh import graded
from rothe.stepping import krylov
from rothe.stepping.discretisation import Discretisation
from rothe.stepping.stepper import march

_TAIL_SAFETY = 1e4  # the cut makes a large residual, so paths must get there this much more rarely
_LAYER_RATIO = 4.0  # between neighbouring layers at a break, as in the refinement
_GRID = 64  # a vertex is rounded to this part of its cells, so that the ranks' rounding leaves no trace
_MOST_VALUES = 1 << 23  # in the iterates: 64 MB
_SPAN = 8.0  # the factor by which the time grows with one factorisation; Arnoldi's basis then stays small
_EARLIEST = _SPAN**-12  # of the horizon: a jump of the payoff has then spread by 4e-6 of a typical move
_KRYLOV_SHARE = 0.1  # of the accuracy, for each span: its error is a jump in time, not an oscillation
_HIGHEST = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * TIME_NODES - 1, NODES - 1))[-1]


def _layered(edges: Array, breaks: Array, narrowest: float) -> Array:
    """With cells that shrink geometrically towards each break, down to about that width."""
    layers = [edges]
    for vertex in np.flatnonzero(np.isin(edges, breaks)):
        for neighbour in edges[max(vertex - 1, 0) : vertex + 2]:
            if (width := neighbour - edges[vertex]) != 0:
                count = math.floor(math.log(abs(width) / narrowest, _LAYER_RATIO))
                layers.append(edges[vertex] + width / _LAYER_RATIO ** np.arange(1, count + 1))
    return np.unique(np.concatenate(layers))


def _rounded(edges: Array, breaks: Array) -> Array:
    widths = np.diff(edges)
    unit = 2.0 ** np.floor(np.log2(np.minimum(widths[1:], widths[:-1]) / _GRID))
    inner = np.where(np.isin(edges[1:-1], breaks), edges[1:-1], (edges[1:-1] / unit).round() * unit)
    return np.concatenate([edges[:1], inner, edges[-1:]])


def guide_mesh(setting: Setting, mesh: Mesh) -> Mesh:
    """The solution's mesh with wider tails and layers at the breaks, less every other vertex while too large."""
    box, wanted = mesh.box, domain.choose_box(setting, _TAIL_SAFETY)
    box = np.column_stack([np.minimum(box[:, 0], wanted[:, 0]), np.maximum(box[:, 1], wanted[:, 1])])
    mesh = mesh.extended(setting, box)
    share = (setting.accuracy / setting.scale) ** setting.tuning.layer_exponent
    narrowest = share * np.minimum(setting.reach.scale, np.ptp(box, axis=1))
    functions = setting.query.reported_steps[-1] + 1
    most = min(setting.tuning.guide_cells, _MOST_VALUES // (functions * NODES ** len(box)))
    for stride in (1, 2, 4, 8):
        axes = [
            _rounded(graded(_layered(np.union1d(edges[::stride], [*breaks, edges[-1]]), breaks, width)), breaks)
            for edges, breaks, width in zip(mesh.edges, mesh.breaks, narrowest, strict=True)
        ]
        if math.prod(len(edges) - 1 for edges in axes) <= most:
            return Mesh(tuple(axes), mesh.breaks)
    raise CaseError(f"a guide for this case would need more than {most:,} cells")


class _Panels:
    """Cuts the evolution into panels on which a polynomial in time follows it to the accuracy."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation, self.setting = discretisation, discretisation.setting
        space, box = discretisation.space, self.setting.reach
        chance = np.min([box.probability(axis, x) for axis, x in enumerate(space.nodes)], axis=0)
        weights = chance * space.apply_mass(np.ones(space.size))
        self._weights = weights / weights.sum()

    def _misfit(self, values: Array) -> float:
        """The highest Chebyshev coefficient in time, as a root mean square over paths, in accuracies."""
        return math.sqrt(self._weights @ (_HIGHEST @ values) ** 2) / self.setting.accuracy

    def _span(self, u: Array, length: float) -> tuple[Callable[[Array], Array], float]:
        tolerance = _KRYLOV_SHARE * self.setting.accuracy / self.setting.scale
        at, length = krylov.span(self.discretisation, u, length, tolerance)
        return lambda times: np.array([at(t) if t > 0 else u for t in times]), length

    def _first_length(self) -> float:
        """A time so short that one panel serves, although a rough payoff makes u singular at t = 0."""
        length = horizon = self.setting.query.horizon
        while length > _EARLIEST * horizon:
            at, length = self._span(self.discretisation.payoff.start, length)
            if (misfit := self._misfit(at(length * TIME_NODES))) <= 1:
                break
            length /= max(misfit, _SPAN)  # the misfit of a kink falls like length^¾
        return max(length, _EARLIEST * horizon)

    def _cut(self, at: Callable[[Array], Array], start: float, length: float) -> Iterator[tuple[float, Array]]:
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
        horizon, states, times = self.setting.query.horizon, [self.discretisation.payoff.start], [0.0]
        length = self._first_length()
        while (left := horizon - times[-1]) > _EARLIEST * horizon:
            asked = left if left < 1.5 * length else length  # no sliver at the end
            at, length = self._span(states[-1], asked)
            for end, values in self._cut(at, times[-1], length):
                times.append(end)
                states += list(values[1:])
            if len(times) > self.setting.tuning.guide_panels:
                return None
            length = (_SPAN - 1) * times[-1] if length == asked else 2 * length
        return np.array([*times[:-1], horizon]), states


def _on_grid(space: Space, functions: list[Array]) -> Array:
    def along(values: Array, edges: Array) -> Array:
        matrix = Space([edges], space.degree).evaluation_matrix(cell_nodes(edges)[None])
        return (matrix @ values.reshape(len(values), -1)).T.reshape(*values.shape[1:], -1)

    return reduce(along, space.edges, np.transpose(functions).reshape(*space.shape, -1))


def guide_from(discretisation: Discretisation) -> Guide:
    query, space, side = discretisation.setting.query, discretisation.space, discretisation.payoff
    try:
        iterates = _on_grid(space, [side.start, *march(discretisation, side, query.reported_steps[-1])])
        found = _Panels(discretisation).evolution() if query.limit else None
    except NotSolved as failure:
        raise CaseError(f"Rothe's equations for a guide could not be solved ({failure})") from None
    return Guide(space.edges, iterates, *((found[0], _on_grid(space, found[1])) if found else ()))
