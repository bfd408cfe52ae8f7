"""One step of the chain, y + Σ a_j(y) ΔX_j + drift(y) Δt, as a program of expression trees.

The program is the only definition of a step: one engine prints it as C, and the other runs it in NumPy.
Its variables are the registers of a path, the increments of a step, and a few numbers that depend on the
rate of the steps. Each guard against Euler's faults below has no effect in the limit of short steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from levysde import Expression
from levysde.arrays import Array
from levysde.expression import Function
from levysde.features import line
from levysde.reach import reach, rotates
from levysde.tree import ONE, ZERO, Node, evaluate, number, substitute
from montecarlo.boundaries import Approach, Boundary, approaches, treated
from montecarlo.scheme import Scheme

INCREMENTS = ("x", "high", "low")  # of each part: its move, and the supremum and infimum on the way

_LARGEST = number(np.finfo(float).max)
_NOISE_CAP = (
    0.5  # of the state's size: a typical step of a superlinear noise. At 1 the variance would not fall
)
_NEAREST = 1 / 8  # of its distance, that a mirrored step keeps: with 0 a payoff 1/d would have no mean
_LAYER_PACE = 2.0  # times the root of the steps to a horizon: the rate at which paths cross a barrier's layer


@dataclass(frozen=True, eq=False)
class Program:
    """`advance` has a tree for each register: the states and then, with a barrier, the path's weight.

    The variables are the registers, the `INCREMENTS` of each part, and the `parameters` of the rate.
    A node "call" applies one of the Python `functions`.
    """

    advance: Node
    payoff: Node
    parts: int
    parameters: tuple[Callable[[float], float], ...]
    functions: tuple[Function, ...]
    readings: Node  # the states at which the coefficients are read, and then those for the payoff
    _known: dict[float, Array] = field(default_factory=dict)

    @property
    def registers(self) -> int:
        return len(self.advance.args)

    def parameters_at(self, rate: float) -> Array:
        if rate not in self._known:
            self._known[rate] = np.array([parameter(rate) for parameter in self.parameters])
        return self._known[rate]

    def run(self, tree: Node, registers: Array, increments: Array | None = None, rate: float = 1.0) -> Array:
        """The values of one of the program's trees, for increments with axes (part, increment, path)."""
        variables: list[Array | float] = [*registers]
        if increments is not None:
            variables += [part[min(k, len(part) - 1)] for part in increments for k in range(len(INCREMENTS))]
            variables += self.parameters_at(rate).tolist()
        with np.errstate(all="ignore"):
            values = evaluate(tree, variables, self.functions)
        return np.array([np.broadcast_to(value, registers.shape[1:]) for value in values])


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


def _crossing_distance(approach: Approach, pace: Callable[[Array], Array], rate: float) -> float:
    """The distance within which `pace`, which falls with the distance, exceeds that rate."""
    d = approach.near[0] * np.geomspace(1, 1e9, 200)
    with np.errstate(all="ignore"):
        falling = np.minimum.accumulate(np.log(np.maximum(np.nan_to_num(pace(d)), 1e-300)))
    return float(np.exp(np.interp(-math.log(rate), -falling, np.log(d))))


@dataclass
class _Builder:
    scheme: Scheme
    parameters: list[Callable[[float], float]] = field(default_factory=list)
    functions: list[Function] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.case, self.sde = self.scheme.case, self.scheme.case.sde
        self.registers = [Node("variable", value=k) for k in range(self.sde.states + self.scheme.kills)]
        self.y = self.registers[: self.sde.states]
        self.walls = [] if self.scheme.plain else treated(self.case)

    def increment(self, part: int, name: str) -> Node:
        return Node("variable", value=len(self.registers) + len(INCREMENTS) * part + INCREMENTS.index(name))

    def parameter(self, of_rate: Callable[[float], float]) -> Node:
        self.parameters.append(of_rate)
        before = len(self.registers) + len(INCREMENTS) * len(self.scheme.parts)
        return Node("variable", value=before + len(self.parameters) - 1)

    def formula(self, function: Function, y: list[Node]) -> Node:
        if isinstance(function, Expression):
            return substitute(function.tree, y)
        self.functions.append(function)
        return Node("call", tuple(y), len(self.functions) - 1)

    def truncated(self, states: list[Node], *, payoff: bool = False) -> list[Node]:
        """The states at which formulas are read: on a boundary for a path beyond it (full truncation).

        Where paths spend no time on the boundary itself, the payoff is read just inside it.
        """
        y = list(states)
        for wall in self.walls:
            if wall.treatment == "truncate":
                axis = wall.approach.axis
                least = number(1e-3 * wall.approach.near[0] if payoff and not wall.holds_paths else 0)
                inside = _at_distance(wall.approach, least)
                y[axis] = _if_less(_distance(wall.approach, y[axis]), least, inside, y[axis])
        return y

    @cached_property
    def reading(self) -> list[Node]:
        return self.truncated(self.y)

    def gain(self, axis: int, part: int) -> Node:
        """a(y). One that grows faster than its state is capped, lest a long step lead to a longer one."""
        entry, driver = self.sde.coefficient[axis][part], self.scheme.parts[part]
        a = self.formula(entry, self.reading)
        if self.scheme.plain or driver.sides or not is_superlinear(self.scheme, entry, axis):
            return a
        per_size = self.parameter(
            lambda rate: _NOISE_CAP / (driver.sigma / math.sqrt(rate) + abs(driver.b) / rate or 1)
        )
        return _capped(a, per_size * (_size(self.y[axis]) + number(self.scheme.width)))

    def drift(self, axis: int, states: list[Node]) -> Node:
        """drift(y), read no nearer to a pole than a step's own length."""
        y = list(states)
        for approach, *_ in () if self.scheme.plain else approaches(self.case):
            if approach.axis == axis and approach.has_pole:
                least = self.parameter(partial(_crossing_distance, approach, approach.drift_pace))
                d = _distance(approach, y[axis])
                y[axis] = _if_less(
                    d, ZERO, y[axis], _if_less(d, least, _at_distance(approach, least), y[axis])
                )
        terms = [self.formula(self.sde.drift[axis], y)] if self.sde.drift else []
        for part, slope in self.scheme.slopes.items():
            terms.append(self.gain(axis, part) * number(slope))
        return sum(terms[1:], terms[0])

    def drift_move(self, axis: int, states: list[Node]) -> Node:
        """drift·Δt, capped at the state's size and the paths' range, which stops Euler's explosions."""
        move = self.drift(axis, states) * self.increment(len(self.sde.drivers), "x")
        return (
            _capped(move, _size(self.y[axis]) + number(self.scheme.width)) if self.scheme.caps_drift else move
        )

    @cached_property
    def drift_reading(self) -> list[Node]:
        """Where the drift is read. For a rotation that is the step's midpoint: Euler's step would gain
        (ωh)²/2 in radius, and the midpoint rule gains (ωh)⁴/8."""
        if self.scheme.plain or not rotates(self.case):
            return self.reading
        halves = (y + number(0.5) * self.drift_move(axis, self.reading) for axis, y in enumerate(self.y))
        return self.truncated([self.within_walls(axis, y) for axis, y in enumerate(halves)])

    def moves(self, axis: int) -> list[tuple[Node, Node, Node]]:
        """Each part's move of a state, with the two extremes on the way."""
        found = []
        for part, entry in enumerate(self.sde.coefficient[axis]):
            if entry.constant != 0:
                a = self.gain(axis, part)
                found.append(
                    (
                        a * self.increment(part, "x"),
                        a * self.increment(part, "high"),
                        a * self.increment(part, "low"),
                    )
                )
        if self.scheme.has_time and (
            self.scheme.slopes or (self.sde.drift and self.sde.drift[axis].constant != 0)
        ):
            found.append((self.drift_move(axis, self.drift_reading), ZERO, ZERO))
        return found

    def survive(self, weight: Node, y: Node, move: Node, one_way: Node, other_way: Node) -> Node:
        """The weight after a move: 0 if it ends outside, and else less itself for each barrier touched.

        So only the rare step that touches both barriers is miscounted.
        """
        lower, upper = map(number, self.scheme.interval)
        top = y + _if_less(other_way, one_way, one_way, other_way)
        bottom = y + _if_less(other_way, one_way, other_way, one_way)
        weight = weight - (_if_less(upper, top, weight, ZERO) + _if_less(bottom, lower, weight, ZERO))
        return _if_less(upper, y + move, ZERO, _if_less(y + move, lower, ZERO, weight))

    def held_back(self, wall: Boundary, y: Node, moved: Node) -> Node:
        """A step that crosses a boundary ends on it, or is mirrored no further back than it started."""
        before, after = _distance(wall.approach, y), _distance(wall.approach, moved)
        least = back = ZERO
        if wall.treatment == "reflect":
            least = number(_NEAREST) * before
            back = _if_less(before, -after, before, _if_less(-after, least, least, -after))
        crossed = _if_less(before, ZERO, moved, _at_distance(wall.approach, back))
        return _if_less(after, least, crossed, moved) + ZERO * moved

    def within_walls(self, axis: int, moved: Node) -> Node:
        for wall in self.walls:
            if wall.approach.axis == axis and wall.treatment != "truncate":
                moved = self.held_back(wall, self.y[axis], moved)
        return moved

    def leave_layer(self, layer: Boundary, y: Node, weight: Node) -> tuple[Node, Node]:
        """Carry a path out of the layer at a singular barrier, with the chance S(d)/S(ℓ) that it gets out.

        S(d) = d^γ - gap^γ is the scale function, for a barrier at the distance `gap` from the boundary.
        The time that this takes is neglected, and the steps outside have a relative error of h/ℓ^ρ.
        With ℓ^ρ proportional to √h, both are of order ½ or better for every γ.
        """
        assert layer.barrier is not None
        approach, horizon = layer.approach, self.sde.horizon
        gap, exponent = abs(layer.barrier - approach.place), approach.scale_exponent
        exponent = math.copysign(np.clip(abs(exponent), 1e-6, 8), exponent)  # S is log d at 0, and flat at -8

        def width(rate: float) -> float:
            pace = _LAYER_PACE * math.sqrt(rate / horizon)
            return _crossing_distance(approach, lambda d: approach.log_motion(d)[1], pace)

        edge, d = self.parameter(width), _distance(approach, y)
        chance = ONE
        if gap > 0 or exponent > 0:
            here, there = (Node("**", (x, number(exponent))) - number(gap**exponent) for x in (d, edge))
            chance = here / there
        alive = _if_less(ZERO, _size(weight), weight * chance, ZERO)
        return _if_less(d, edge, _at_distance(approach, edge), y), _if_less(d, edge, alive, weight)

    def advance(self) -> list[Node]:
        weight, states = self.registers[-1], []
        for layer in self.scheme.layers:
            self.y[0], weight = self.leave_layer(layer, self.y[0], weight)
        for axis, y in enumerate(self.y):
            moved = y
            for move in self.moves(axis):
                if self.scheme.kills:
                    weight = self.survive(weight, moved, *move)
                moved = moved + move[0]
            states.append(self.within_walls(axis, moved))
        if not self.scheme.kills:
            return states
        # A killed path stays where it was, and one that is not finite lives on to be reported.
        weight = _if_less(_size(states[0]), _LARGEST, weight, self.registers[-1])
        return [_if_less(ZERO, _size(weight), states[0], self.registers[0]), weight]

    def program(self) -> Program:
        y = self.truncated(self.y, payoff=True)
        advance = self.advance()
        payoff = self.formula(self.case.payoff, y)
        if self.scheme.kills:
            payoff = _if_less(ZERO, _size(self.registers[-1]), self.registers[-1] * payoff, ZERO)
        return Program(
            Node("tuple", tuple(advance)),
            Node("tuple", (payoff,)),
            len(self.scheme.parts),
            tuple(self.parameters),
            tuple(self.functions),
            Node("tuple", (*self.reading, *y)),
        )


def is_superlinear(scheme: Scheme, function: Function, axis: int) -> bool:
    """Whether the function outgrows the state along that axis, between 1e3 and 1e6 times its size."""
    anchor = scheme.case.starts[:, 0]
    far = (reach(scheme.case).scale[axis] + abs(anchor[axis])) * np.array([1e3, 1e6, -1e3, -1e6])
    near, farther = np.abs(function(*line(anchor, axis, anchor[axis] + far)) / far).reshape(2, 2).T
    return bool(((farther / 1.05 > near) | np.isinf(farther)).any())


def step_program(scheme: Scheme) -> Program:
    return _Builder(scheme).program()
