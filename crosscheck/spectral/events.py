"""What jump events do to exp(s·y), with the mean over their marks taken by quadrature."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from crosscheck.spectral.errors import NotConverged
from crosscheck.spectral.grid import PeriodicGrid, defined, reads_state
from levysde.model.event import Event
from levysde.model.marks import Law
from levysde.model.problem import Query
from levysde.support.arrays import Array, Complex

_FIRST_NODES = {0: 1, 1: 160, 2: 40}  # for each mark that has a density, by the number of such marks
_WIDEST_SCORE = 10.0  # of a standard normal variable: the rule leaves out a chance of 2e-23
_REMOTE = 1e-20  # nodes with a smaller chance stand for all that the rule leaves out
_NEGLIGIBLE = 1e-10  # of a mean
_TAILS = np.array([1e-6, 1e-12])  # the chances between which the tail of a move is measured
_LIGHT = 8  # a tail index: that of a normal law measures 35 there, and that of an exponential one 20
_BLOCK = 1 << 19  # complex exponentials that are held at a time


def _nodes(event: Event, fineness: float) -> int:
    continuous = sum(law.atoms is None for _, law in event.marks)
    if continuous not in _FIRST_NODES:
        raise NotConverged(f"it takes up to two marks with a density in one event, not {continuous}")
    return math.ceil(_FIRST_NODES[continuous] * fineness)


def rule_size(event: Event, fineness: float) -> int:
    """How many combinations of marks the quadrature has."""
    nodes = _nodes(event, fineness)
    return math.prod(len(law.atoms[0]) if law.atoms else nodes for _, law in event.marks)


def _law_rule(law: Law, nodes: int) -> tuple[Array, Array]:
    """A mark is a smooth function of a standard normal score, in which the trapezoid rule is spectral."""
    if law.atoms:
        return law.atoms
    score = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, nodes)
    tail, weights = ndtr(-np.abs(score)), np.exp(-(score**2) / 2)
    return np.where(score < 0, law.below(tail), law.above(tail)), weights / weights.sum()


def _moves(event: Event, query: Query, y: Array, fineness: float) -> tuple[Array, Array]:
    """The moves from y, with axes (state, place, node), and the chance of each node."""
    rules = [_law_rule(law, _nodes(event, fineness)) for _, law in event.marks]
    grids = np.meshgrid(*(values for values, _ in rules), indexing="ij")
    marks = {name: grid.ravel() for (name, _), grid in zip(event.marks, grids, strict=True)}
    chances = np.prod(np.meshgrid(*(weights for _, weights in rules), indexing="ij"), axis=0).ravel()
    return np.array([defined(entry, query, y[..., None], **marks) for entry in event.move]), chances


def tilted_rate(event: Event, query: Query, y: Array, tilt: Array) -> Array:
    """The event's symbol for a real exponent; infinite where the quadrature's tails are too short for it."""
    moves, chances = _moves(event, query, y, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        parts = chances * np.exp(np.tensordot(tilt[:, 0], moves, 1))
        whole = parts[:, chances < _REMOTE].sum(1) < _NEGLIGIBLE
        return np.where(whole, event.probe_rate(y) * (parts.sum(1) - 1), np.inf)


def tail_index(event: Event, y: Array) -> float:
    """About the power at which the chance of a large move from y falls; infinite for light tails."""
    medians, index = np.array([law.median for _, law in event.marks]), math.inf
    for k, (_, law) in enumerate(event.marks):
        for quantile in (law.below, law.above):
            marks = np.where(np.arange(len(medians))[:, None] == k, quantile(_TAILS), medians[:, None])
            with np.errstate(all="ignore"):
                near, far = np.abs(event.moves(y[..., None], marks)).max((0, 1))
                if far > near > 0:
                    index = min(index, np.log(_TAILS[0] / _TAILS[1]) / np.log(far / near))
    return max(float(index), 0.1) if index < _LIGHT else math.inf


@dataclass(frozen=True, eq=False)
class PeriodicEvent:
    """An event on a grid: its `rates` by place, and its `moves` with axes (state, place, node).

    Moves that are the same from every place are held once.
    """

    grid: PeriodicGrid
    rates: Array
    moves: Array
    chances: Array

    @classmethod
    def of(cls, event: Event, query: Query, grid: PeriodicGrid, rates: Array) -> "PeriodicEvent":
        """A rate that is negative, as it may be where no path goes, counts as 0."""
        varying = any(reads_state(entry, query) for entry in event.move)
        moves, chances = _moves(event, query, grid.nodes if varying else query.starts[:, :1], grid.fineness)
        if varying:
            moves = grid.periodic(moves.swapaxes(1, 2)).swapaxes(1, 2)
        return cls(grid, rates.clip(0), moves, chances)

    def symbol(self, places: slice, tilt: Array) -> Complex:
        """rate·(E exp((tilt + ik)·move) - 1), with axes (place, mode).

        The exponential is a product of two factors: one for each state, or for the leading and the trailing
        digit of a single state's mode number. So the sum over the nodes is a product of matrices.
        """
        grid, moves = self.grid, self.moves[:, places] if self.moves.shape[1] > 1 else self.moves
        angles, count = moves * (math.pi / grid.half)[:, None, None], grid.waves.shape[1]
        base = math.isqrt(count) + 1
        first, second = grid.orders if len(angles) == 2 else (base * np.arange(base), np.arange(base))
        weights = self.chances * np.exp(np.tensordot(tilt[:, 0], moves, 1))
        mean = np.zeros((len(weights), len(first), len(second)), dtype=complex)
        width = max(_BLOCK // (len(weights) * (len(first) + len(second))), 1)
        for start in range(0, len(self.chances), width):
            nodes = slice(start, start + width)
            left = weights[:, None, nodes] * np.exp(1j * first[:, None] * angles[0][:, None, nodes])
            mean += left @ np.exp(1j * angles[-1][:, nodes, None] * second)
        return self.rates[places, None] * (mean.reshape(len(mean), -1)[:, :count] - 1)
