"""Where the residual is tabulated, and what a guide must be at the ends of that box."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from levysde.analysis.reach import reach
from levysde.analysis.scales import payoff_range
from levysde.formula.kinks import zeros_along
from levysde.model.guide import cell_nodes
from levysde.model.problem import Query
from levysde.support.arrays import Array, Mask
from montecarlo.chain.boundaries import Approach, enclosing, live_region, views

_DECADES = np.arange(1, 30.1, 0.5)  # of the chance to pass an end
_STEPS_ACROSS = (1, 1, 8)  # of those steps in an added cell, by the number of states: three can afford few
_AHEAD = 8  # of those steps, over which a growing payoff must not make up for the falling chance
_SAME = 1e-6  # of a cell: vertices that are closer are one, found twice


@dataclass(frozen=True, eq=False)
class Region:
    """The cells, and for each (state, end) of their box:

    Attributes:
        kills: whether it is a barrier, beyond which a guide is the rebate.
        pinned: whether a guide must also be the rebate on it, since paths may get there without a jump.
        decay: as in `Occupation`.
        escapes: about the most that the paths beyond it add to a mean.
    """

    edges: tuple[Array, ...]
    kills: Mask
    pinned: Mask
    decay: Array
    escapes: Array

    @classmethod
    def around(cls, query: Query, edges: Sequence[Array], visited: Array, negligible: float) -> "Region":
        """A guide's cells, cut at walls and barriers, and continued until what escapes is negligible.

        They hold the `visited` states, and have a vertex at each kink of the problem that follows an axis.
        """
        walls, barriers = enclosing(query), live_region(query)
        bounds = np.column_stack([np.maximum(walls, barriers)[:, 0], np.minimum(walls, barriers)[:, 1]])
        axes, escapes = [], np.zeros_like(bounds)
        for axis, vertices in enumerate(edges):
            for end, sign in enumerate((-1, 1)):
                own = np.sort(sign * vertices), sign * bounds[axis, end], (sign * visited[axis]).max()
                vertices, escapes[axis, end] = _continued(query, axis, end, *own, negligible)
                vertices = np.sort(sign * vertices)
            switches = [
                part for one in query.snapshots for f in one.problem.functions for part in f.switches()
            ]
            axes.append(
                _with(vertices, zeros_along(switches, query.starts[:, 0], axis, cell_nodes(vertices)))
            )
        box = np.array([vertices[[0, -1]] for vertices in axes])
        kills, pinned, decay = box == barriers, np.zeros(box.shape, dtype=bool), (escapes == 0) * 1.0
        for axis, end in np.argwhere(kills):
            seen = views(query, axis, box[axis, end], 1 - 2 * end)
            with np.errstate(all="ignore"):
                pinned[axis, end] = any(
                    view.noise.any() or view.velocity[0] < 0 for view in _all_along(seen[0], axes)
                )
                decay[axis, end] += min(0 if view.is_boundary else _index(view) / 2 for view in seen)
        return cls(tuple(axes), kills, pinned, decay, escapes)


def _all_along(approach: Approach, edges: Sequence[Array]) -> Iterator[Approach]:
    """A barrier at every vertex of the other states, and in every period of the calendar."""
    query = approach.query
    others = [[0.0] if axis == approach.axis else vertices for axis, vertices in enumerate(edges)]
    for *anchor, time in product(*others, np.union1d(query.calendar.extremes, query.calendar.rule[0])):
        yield replace(approach, anchor=np.array(anchor), time=time)


def _index(approach: Approach) -> float:
    """α of the roughest noise of infinite variation at a barrier, or 0. The density there is like d^(α/2)."""
    drivers, gains = approach.dynamics.drivers, approach.gains(approach.near)[:, 0]
    felt = (
        driver for driver, gain in zip(drivers, gains, strict=True) if gain and not driver.finite_variation
    )
    return max(
        (2.0 if driver.sigma else max(side.index for side in driver.sides) for driver in felt), default=0
    )


def _with(edges: Array, more: Array) -> Array:
    cells = np.searchsorted(edges[1:-1], more)
    room = np.minimum(more - edges[cells], edges[cells + 1] - more)
    return np.union1d(edges, more[room > _SAME * np.diff(edges)[cells]])


def _continued(
    query: Query, axis: int, end: int, vertices: Array, bound: float, visited: float, negligible: float
) -> tuple[Array, float]:
    """The vertices with their last in the right place, and what escapes there. Distances are outward."""
    box, sign = reach(query), 2 * end - 1
    far = np.array([sign * box.box(10**-decade)[axis, end] for decade in _DECADES])
    y = np.repeat(np.hstack([query.starts[:, :8], box.samples(0.01, 16)])[:, :, None], len(far), axis=2)
    y[axis] = sign * far
    claims = [snapshot.claim for snapshot in query.snapshots]
    sizes = [np.abs(claim.value(y, finite=False)) for claim in claims]
    sizes += [query.horizon * np.abs(claim.running(*y)) for claim in claims if claim.running]
    values = np.nan_to_num(sizes, posinf=0).max((0, 1))
    if (
        len(query.claim.functions) > 1 or query.claim.rebate
    ):  # then f alone does not show what a path is worth
        values = np.maximum(
            values, [payoff_range(query, 10.0**-decade) for decade in _DECADES.clip(2, 8).round()]
        )
    risks = 10**-_DECADES * np.maximum(
        values, np.abs(query.claim.payoff(*box.samples(0.01, 64))).max(initial=0, where=True)
    )
    risks = np.lib.stride_tricks.sliding_window_view(
        np.pad(np.nan_to_num(risks, posinf=0), (0, _AHEAD)), _AHEAD + 1
    ).max(1)
    needed = far[int(np.argmax(np.append(risks[:-1] <= negligible, True)))]
    last = min(max(vertices[-1], needed, visited), bound)
    if last > vertices[-1]:
        stride = _STEPS_ACROSS[query.states - 1]
        added = np.unique(np.append(far[(vertices[-1] < far) & (far < last)][stride - 1 :: stride], last))
        vertices = _with(np.append(vertices, last), added)
    vertices = np.append(vertices[:-1][last - vertices[:-1] > _SAME * np.diff(vertices)], last)
    closed = last >= min(bound, sign * box.invariant_bounds[axis, end])
    return vertices, 0.0 if closed else max(
        float(risks[max(np.searchsorted(far, last, "right") - 1, 0)]), 1e-300
    )
