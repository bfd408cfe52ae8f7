"""The step of a `Scheme`: Euler's, with killing at the barriers and with guards against its faults.

No guard has an effect in the limit of short steps, and a plain scheme has none.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from levysde.analysis.reach import reach
from levysde.analysis.sketch import rotates
from levysde.formula.expression import Function, state_names
from levysde.formula.kinks import line
from levysde.formula.tree import ONE, ZERO, Node, number
from levysde.model.problem import Query
from levysde.model.terms import Noise
from levysde.support.arrays import Array
from montecarlo.chain.boundaries import CHANGE, Approach, Boundary, approaches, boundaries, treated
from montecarlo.chain.scheme import Scheme
from montecarlo.chain.step import EulerStep, Move

_LARGEST = number(np.finfo(float).max)
_NOISE_CAP = 0.5  # of the state's size, for a superlinear noise's step: at 1 the variance would not fall
_NEAREST = 1 / 8  # of its distance, that a mirrored step keeps: with 0 a payoff 1/d would have no mean
_LAYER_PACE = 2.0  # times √(rate/T), at a layer's edge. Square roots had least bias between 2 and 8
_EXPONENTS = (1e-6, 8)  # the sizes between which γ is held: S is then log d, or flat, to rounding


def _if_less(a: Node, b: Node, yes: Node, no: Node) -> Node:
    return Node("if_less", (a, b, yes, no))


def _size(x: Node) -> Node:
    return Node("abs", (x,))


def _capped(x: Node, cap: Node) -> Node:
    """x within ±cap. Adding 0·x makes NaN of an infinite x, which the cap would hide."""
    return _if_less(x, -cap, -cap, _if_less(cap, x, cap, x)) + ZERO * x


def _distance(approach: Approach, y: Node) -> Node:
    return y - number(approach.place) if approach.inward > 0 else number(approach.place) - y


def _at_distance(approach: Approach, d: Node) -> Node:
    return number(approach.place) + d if approach.inward > 0 else number(approach.place) - d


def crossing_distance(approach: Approach, pace: Callable[[Array], Array], rate: float) -> float:
    """The distance, up to the state's size, within which `pace`, which falls with it, exceeds that rate."""
    d = approach.near[0] * np.geomspace(1, 1e9, 200)
    with np.errstate(all="ignore"):
        falling = np.minimum.accumulate(np.log(np.maximum(np.nan_to_num(pace(d)), 1e-300)))
    return float(np.exp(np.interp(-math.log(rate), -falling, np.log(d))))


def layer_width(approach: Approach, rate: float) -> float:
    """Of the layer at a singular barrier, which paths are carried out of."""
    return crossing_distance(
        approach, approach.noise_pace, _LAYER_PACE * math.sqrt(rate / approach.query.horizon)
    )


def _is_superlinear(query: Query, function: Function, axis: int) -> bool:
    """Whether the function outgrows the state along that axis, between 1e3 and 1e6 times its size."""
    anchor = query.starts[:, 0]
    far = (reach(query).scale[axis] + abs(anchor[axis])) * np.array([1e3, 1e6, -1e3, -1e6])
    near, farther = np.abs(function(*line(anchor, axis, anchor[axis] + far)) / far).reshape(2, 2).T
    return bool(((farther / CHANGE > near) | np.isinf(farther)).any())


class GuardedStep(EulerStep):
    """The registers are the states and, with a barrier, the path's weight: 1 at first, and 0 once killed.

    Beside "advance" its program has the trees "payoff", and "arguments": the states at which the
    coefficients are read, followed by those at which the payoff is.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.query = scheme, scheme.query
        super().__init__(scheme.terms, [*state_names(self.query.states), *["weight"] * scheme.kills])
        self.walls = [] if scheme.plain else treated(self.query)
        self.y, self.weight = self.registers[: self.query.states], self.registers[-1]
        for layer in scheme.layers:
            self.y[0], self.weight = self._leave_layer(layer, self.y[0], self.weight)
        self.arguments = self._truncated(self.y)

    def _truncated(self, states: list[Node], *, payoff: bool = False) -> list[Node]:
        """The states at which formulas are read: on a boundary for a path beyond it (full truncation).

        Where paths spend no time on the boundary itself, the payoff is read just inside it.
        """
        y = list(states)
        for wall in self.walls:
            if wall.treatment == "truncate":
                axis, near = wall.approach.axis, wall.approach.near[0]
                least = number(1e-3 * near if payoff and not wall.holds_paths else 0)
                y[axis] = _if_less(
                    _distance(wall.approach, y[axis]), least, _at_distance(wall.approach, least), y[axis]
                )
        return y

    def _room(self, axis: int) -> Node:
        """The state's size plus the range of ordinary paths, to which the caps are relative."""
        return _size(self.y[axis]) + number(self.scheme.width)

    def coefficient(self, index: int, axis: int) -> Node:
        """a(y). One that grows faster than its state is capped, lest a long step lead to a longer one."""
        term = self.terms[index]
        a = self.formula(term.column[axis], self.arguments)
        diffusive = isinstance(term, Noise) and not term.driver.sides  # a jump does not shrink with the step
        if self.scheme.plain or not diffusive or not _is_superlinear(self.query, term.column[axis], axis):
            return a
        sigma, mean = self.scheme.drivers[index].sigma, abs(self.scheme.drivers[index].b)
        per_size = self.parameter(lambda rate: _NOISE_CAP / (sigma / math.sqrt(rate) + mean / rate or 1))
        return _capped(a, per_size * self._room(axis))

    def _euler_drift(self, index: int, axis: int, states: list[Node]) -> Node:
        """drift·Δt, read no nearer to a pole than a step's own length, and capped against explosions."""
        y = list(states)
        for approach, *_ in () if self.scheme.plain else approaches(self.query):
            if approach.axis == axis and approach.has_pole:
                least = self.parameter(partial(crossing_distance, approach, approach.drift_pace))
                d = _distance(approach, y[axis])
                y[axis] = _if_less(
                    d, ZERO, y[axis], _if_less(d, least, _at_distance(approach, least), y[axis])
                )
        moved = (self.coefficient(j, axis) * number(slope) for j, slope in self.scheme.slopes.items())
        move = sum(moved, self.formula(self.terms[index].column[axis], y)) * self.increment(index, "x")
        return _capped(move, self._room(axis)) if self.scheme.caps_drift else move

    def drift_move(self, index: int, axis: int) -> Node:
        """For a rotation the midpoint rule, which gains (ωh)⁴/8 in radius where Euler's gains (ωh)²/2."""
        if self.scheme.plain or not rotates(self.query):
            return self._euler_drift(index, axis, self.arguments)
        halves = (y + number(0.5) * self._euler_drift(index, k, self.arguments) for k, y in enumerate(self.y))
        return self._euler_drift(
            index, axis, self._truncated([self._held_back(*pair) for pair in enumerate(halves)])
        )

    def moves(self, axis: int) -> list[Move]:
        """A drift of 0 still carries the scheme's `slopes`."""
        bare = self.scheme.slopes and self.terms[-1].column[axis].constant == 0
        return [*super().moves(axis), *([self.move(len(self.terms) - 1, axis)] if bare else [])]

    def _survive(self, weight: Node, y: Node, move: Move) -> Node:
        """The weight after a move: 0 if it ends outside, and else less itself for each barrier touched.

        So only the rare step that touches both barriers is miscounted.
        """
        (lower, upper), (end, one_way, other_way) = map(number, self.scheme.interval), move
        top = y + _if_less(other_way, one_way, one_way, other_way)
        bottom = y + _if_less(other_way, one_way, other_way, one_way)
        weight = weight - (_if_less(upper, top, weight, ZERO) + _if_less(bottom, lower, weight, ZERO))
        return _if_less(upper, y + end, ZERO, _if_less(y + end, lower, ZERO, weight))

    def _survive_bridge(self, weight: Node, moved: Node) -> Node:
        """The weight times 1 - exp(-2dd'/v) for each barrier: the chance that a Brownian bridge of variance v
        avoids it, from the distance d to d'. Unlike drawn extremes, that differs little between levels.

        Where the noise dies at the barrier, a frozen one would overstate that risk, so only the end counts.
        """
        time = self.increment(len(self.terms) - 1, "x")
        sizes = [self.coefficient(j, 0) * number(d.sigma) for j, d in enumerate(self.scheme.drivers[:-1])]
        variance = time * sum((size * size for size in sizes), ZERO)
        singular = [one.barrier for one in boundaries(self.query) if one.is_singular]
        for sign, barrier in zip((1, -1), self.scheme.interval, strict=True):
            if math.isfinite(barrier):
                before, after = (number(sign) * (y - number(barrier)) for y in (self.y[0], moved))
                risk = Node("exp", (number(-2) * before * after / variance,))
                if barrier not in singular:
                    weight = _if_less(ZERO, variance, weight - weight * risk, weight)
                weight = _if_less(after, ZERO, ZERO, weight)
        return weight

    def _held_back(self, axis: int, moved: Node) -> Node:
        """A step that crosses a boundary ends on it, or is mirrored no further back than it started."""
        for wall in self.walls:
            if wall.approach.axis == axis and wall.treatment != "truncate":
                before, after = _distance(wall.approach, self.y[axis]), _distance(wall.approach, moved)
                least = back = ZERO
                if wall.treatment == "reflect":
                    least = number(_NEAREST) * before
                    back = _if_less(before, -after, before, _if_less(-after, least, least, -after))
                crossed = _if_less(before, ZERO, moved, _at_distance(wall.approach, back))
                moved = _if_less(after, least, crossed, moved) + ZERO * moved
        return moved

    def _leave_layer(self, layer: Boundary, y: Node, weight: Node) -> tuple[Node, Node]:
        """Carry a path out of the layer at a singular barrier, with the chance S(d)/S(ℓ) that it gets out.

        S(d) = d^γ - gap^γ is the scale function, for a barrier at the distance `gap` from the boundary.
        The time that this takes is neglected, and the steps outside have a relative error of h/ℓ^ρ.
        With ℓ^ρ proportional to √h, both are of order ½ or better for every γ.
        """
        assert layer.barrier is not None
        approach, gap = layer.approach, abs(layer.barrier - layer.approach.place)
        exponent = math.copysign(np.clip(abs(approach.scale_exponent), *_EXPONENTS), approach.scale_exponent)

        edge, d, chance = self.parameter(partial(layer_width, approach)), _distance(approach, y), ONE
        if gap > 0 or exponent > 0:
            here, there = (Node("**", (x, number(exponent))) - number(gap**exponent) for x in (d, edge))
            chance = here / there
        alive = _if_less(ZERO, _size(weight), weight * chance, ZERO)
        return _if_less(d, edge, _at_distance(approach, edge), y), _if_less(d, edge, alive, weight)

    def trees(self) -> dict[str, list[Node]]:
        weight, advance = self.weight, []
        for axis, moved in enumerate(self.y):
            for move in self.moves(axis):
                weight = self._survive(weight, moved, move) if self.scheme.draws_extremes else weight
                moved = moved + move.end
            advance.append(self._held_back(axis, moved))
        y = self._truncated(self.registers[: self.query.states], payoff=True)
        payoff, before = self.formula(self.query.claim.payoff, y), self.registers[-1]
        if self.scheme.kills:
            weight = weight if self.scheme.draws_extremes else self._survive_bridge(weight, advance[0])
            # A killed path stays where it was, and one that is not finite lives on to be reported.
            weight = _if_less(_size(advance[0]), _LARGEST, weight, before)
            advance = [_if_less(ZERO, _size(weight), advance[0], self.registers[0]), weight]
            payoff = _if_less(ZERO, _size(before), before * payoff, ZERO)
        return {"advance": advance, "payoff": [payoff], "arguments": [*self.arguments, *y]}
