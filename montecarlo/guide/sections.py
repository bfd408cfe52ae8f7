"""Sums of piecewise polynomials over the landings of a jump, at the cost of the axes that it moves."""

from collections.abc import Callable, Sequence

import numpy as np

from levysde.model.guide import NODES
from levysde.model.terms import Term
from levysde.support import ranks
from levysde.support.arrays import Array, Indices, Mask
from levysde.support.quadrature import unit_rule
from montecarlo.guide.laws import JumpRule
from montecarlo.guide.pieces import Pieces, call, record


class Sections:
    """The functions g along the axes that a term moves, with the other axes *held* at a point's place.

    Each held axis makes a landing eight times as cheap, if the points that share their place on it follow
    each other. `each` puts them in that order. The compiled side is sections.h.
    """

    def __init__(self, g: Pieces, term: Term) -> None:
        moved = [term.moves_along(axis) for axis in range(g.states)]
        self.order = np.argsort(moved, kind="stable")
        self.held = min(moved.count(False), g.states - 1)
        self.g = g.transposed(self.order.tolist())

    def each(
        self, work: Callable[[Indices], None], y: Array, points: Indices, size: int, threads: int
    ) -> None:
        """Do the work on those of the points y, about that many at a time."""
        ordered = points[np.lexsort([points, *y[self.order[: self.held][::-1]][:, points]])]
        ranks.dealt(None, work, [ordered[k : k + size] for k in range(0, len(points), size)], threads)

    def along_rays(
        self, rule: JumpRule, panels: int, parts: int, kill: Mask, y: Array, a: Array
    ) -> tuple[Array, Indices]:
        """∫ g(y + az) ν(dz) over the rule's first `panels`, up to the ends that `kill`, with axes (point,
        function); and for each point the fence below which atoms stand in for the jumps."""
        gauss, ends = np.array(unit_rule(NODES)), kill[self.order[self.held :]].astype(np.int64)
        header = record(panels, parts, rule.fences, rule.density, rule.small, gauss, ends)
        out, first = np.empty((y.shape[1], self.g.functions)), np.empty(y.shape[1], dtype=np.int64)
        self._call(
            "landings", [header, len(first), y[self.order].T.copy(), a[self.order].T.copy()], out, first
        )
        return out, first

    def weighed(self, count: int, owners: Indices, y: Array, weights: Array) -> Array:
        """Σ weight·g(y) for each of that many owners, whose indices rise, with axes (owner, function)."""
        out = np.zeros((count, self.g.functions))
        self._call("weigh", [len(owners), owners.copy(), y[self.order].copy(), weights.copy()], out)
        return out

    def _call(self, routine: str, inputs: Sequence[Array | Indices | int], *outputs: Array | Indices) -> None:
        sums = np.empty((self.g.functions, NODES))
        call(routine, self.g.record, self.g.room(), self.held, *inputs, sums, *outputs)
