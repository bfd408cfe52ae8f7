"""Axes along which paths only hop between some of a guide's vertices, the *sites*, as a count does.

The residual between the sites is then never read, however large it is. So the table holds each site's
residual all the way to the next midpoint.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from levysde.model.event import Event
from levysde.model.problem import Query
from levysde.support.arrays import Array, Indices

_SAME = 1e-9  # of the gap between two vertices: the rounding that many moves add up
_MOST_LANDINGS = 1 << 22  # that are tried for one event, in a tenth of a second


def _nearest(vertices: Array, x: Array) -> Indices:
    return np.searchsorted((vertices[1:] + vertices[:-1]) / 2, x)


def _landings(query: Query, event: Event, axis: int, y: Array) -> Array | None:
    """Where along the axis the event can land from y, with axes (vertex, ...); None if too many places."""
    move = event.move[axis]
    atoms = {name: law.atoms and law.atoms[0] for name, law in event.marks if name in move.inputs}
    listed = {name: values for name, values in atoms.items() if values is not None}
    t = query.calendar.rule[0][:, None] if query.timed else np.zeros((1, 1))
    if len(listed) < len(atoms) or y[0].size * len(t) * math.prod(map(len, listed.values())) > _MOST_LANDINGS:
        return None
    marks = {name: grid.ravel() for name, grid in zip(listed, np.meshgrid(*listed.values()), strict=True)}
    y = y[..., None, None]
    return y[axis] + np.where(event.rate(*y, t=t) > 0, move(*y, **marks, t=t), 0)


def _sites(query: Query, edges: Sequence[Array], axis: int) -> Array | None:
    """The vertices that paths get to from the points, if they get nowhere else between the ends."""
    vertices, terms = edges[axis], [term for term in query.dynamics.terms if term.moves_along(axis)]
    y = np.moveaxis(np.array(np.meshgrid(*edges, indexing="ij")), axis + 1, 1)
    found = [_landings(query, term, axis, y) if isinstance(term, Event) else None for term in terms]
    if not found or any(one is None for one in found):
        return None
    landed = np.hstack([one.reshape(len(vertices), -1) for one in found if one is not None])
    reached, x = np.zeros(len(vertices), dtype=bool), query.starts[axis]
    while len(x := x[~((x < vertices[0]) | (x > vertices[-1]))]):
        index = _nearest(vertices, x)
        if not (np.abs(vertices[index] - x) <= _SAME * np.diff(vertices).min()).all():
            return None
        fresh = np.unique(index[~reached[index]])
        reached[fresh], x = True, landed[fresh].ravel()
    return vertices[reached]


@dataclass(frozen=True, eq=False)
class Sites:
    """Those `along` each axis of a guide's `edges`, or None where paths may be anywhere."""

    edges: tuple[Array, ...]
    along: tuple[Array | None, ...]

    @classmethod
    def of(cls, query: Query, edges: tuple[Array, ...]) -> "Sites":
        return cls(edges, tuple(_sites(query, edges, axis) for axis in range(query.states)))

    @property
    def cells(self) -> list[Array]:
        """The edges, with a vertex at each midpoint."""
        pairs = zip(self.edges, self.along, strict=True)
        return [x if sites is None else np.union1d(x, (sites[1:] + sites[:-1]) / 2) for x, sites in pairs]

    def snapped(self, y: Array) -> Array:
        """The nearest sites, for states between the ends."""
        y = y.copy()
        for x, sites, ends in zip(y, self.along, self.edges, strict=True):
            if sites is not None:
                inside = (ends[0] <= x) & (x <= ends[-1])
                x[inside] = sites[_nearest(sites, x[inside])]
        return y
