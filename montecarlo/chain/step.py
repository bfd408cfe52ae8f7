"""One step of the chain, as a program of expression trees.

    y' = y + Σ_j a_j(y) ΔX_j + drift(y) Δt        (equation 5 of arXiv:1309.1839)

This is the only definition of a step. The compiled engine prints it as C, and the NumPy engine and
`montecarlo.paths` evaluate it. A new term adds a method to `EulerStep`, and its kind to `TREATED`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from levysde import Expression, limits
from levysde.formula.expression import Function
from levysde.formula.scope import TIME
from levysde.formula.tree import ONE, ZERO, Node, evaluate, substitute
from levysde.model.event import Event
from levysde.model.terms import Drift, Noise, Term
from levysde.support.arrays import Array
from montecarlo.samplers.events import variate

# What a term draws for a step. A driver has its move and perhaps the supremum and the infimum on the way.
# An event has its score and then its marks' variates.
ROWS = 1 + limits.MARKS

Increments: TypeAlias = Sequence[Array] | Array


def if_less(a: Node, b: Node, yes: Node, no: Node) -> Node:
    return Node("if_less", (a, b, yes, no))


def size(x: Node) -> Node:
    return Node("abs", (x,))


@dataclass(frozen=True, eq=False)
class Program:
    """Named trees over four kinds of variable, in this order: the `registers` of a path, the `ROWS` of each
    of the `terms`, the calendar time, and the `parameters`, which are functions of the rate of the steps.

    The tree "advance" gives the registers after a step. A node "call" applies one of the `functions`.
    """

    trees: dict[str, Node]
    registers: tuple[str, ...]
    terms: int
    parameters: tuple[Callable[[float], float], ...]
    functions: tuple[Callable[..., Array], ...]
    _known: dict[float, Array] = field(default_factory=dict)

    def parameters_at(self, rate: float) -> Array:
        if rate not in self._known:
            self._known[rate] = np.array([parameter(rate) for parameter in self.parameters])
        return self._known[rate]

    def run(
        self,
        name: str,
        registers: Array,
        increments: Increments = (),
        rate: float = 1.0,
        time: ArrayLike = 0.0,
    ) -> Array:
        """A tree's values in NumPy. Each term's increments have axes (row, ...), and may be x alone."""
        variables = [*registers, *(own[k % len(own)] for own in increments for k in range(ROWS))]
        variables += [time, *self.parameters_at(rate).tolist()] if len(increments) else []
        with np.errstate(all="ignore"):
            values = evaluate(self.trees[name], variables, self.functions)
        return np.array([np.broadcast_to(value, registers.shape[1:]) for value in values])


class EulerStep:
    """Builds the paper's step. The states are the first registers, and the terms' functions read `y`.

    The drivers and the drift move together. Then each event may come, from where the path is by then.
    """

    TREATED = (Noise, Event, Drift)

    def __init__(self, terms: Sequence[Term], registers: Sequence[str]) -> None:
        self.terms, self.names, self.axes = terms, tuple(registers), range(len(terms[0].column))
        self.registers = [Node("variable", value=k) for k in range(len(registers))]
        self.y, self.time = list(self.registers), self.increment(len(terms))
        self._parameters: list[Callable[[float], float]] = []
        self._functions: list[Callable[..., Array]] = []

    def increment(self, term: int, row: int = 0) -> Node:
        return Node("variable", value=len(self.registers) + ROWS * term + row)

    def parameter(self, of_rate: Callable[[float], float]) -> Node:
        self._parameters.append(of_rate)
        return self.increment(len(self.terms), len(self._parameters))

    def formula(self, function: Function, y: Sequence[Node], marks: Mapping[str, Node] | None = None) -> Node:
        known = {TIME: self.time, **(marks or {})}
        if isinstance(function, Expression):
            return substitute(
                function.tree, dict(enumerate(y)) | {k: known[n] for n, k in function.slots.items()}
            )
        names, states = function.inputs, len(y)
        self._functions.append(lambda *x: function(*x[:states], **dict(zip(names, x[states:], strict=True))))
        return Node("call", (*y, *(known[name] for name in names)), len(self._functions) - 1)

    def coefficient(self, index: int, axis: int) -> Node:
        """What multiplies that term's increment in that state."""
        return self.formula(self.terms[index].column[axis], self.y)

    def moves_along(self, index: int, axis: int) -> bool:
        return self.terms[index].moves_along(axis)

    def move(self, index: int, axis: int) -> Node:
        """What a driver or the drift adds to one state."""
        return self.coefficient(index, axis) * self.increment(index)

    def moved(self, index: int, y: Sequence[Node]) -> list[Node]:
        return [y[k] + self.move(index, k) if self.moves_along(index, k) else y[k] for k in self.axes]

    def event(self, index: int, y: Sequence[Node], read: Sequence[Node]) -> tuple[list[Node], Node]:
        """The states y after an event whose formulas are `read` there, and a number that is positive if it
        came."""
        event = self.terms[index]
        assert isinstance(event, Event)
        marks = {
            name: variate(law).transform(self.increment(index, k))
            for k, (name, law) in enumerate(event.marks, 1)
        }
        excess = self.formula(event.rate, read) * self.increment(index) - ONE
        landed = [y[k] + self.formula(event.move[k], read, marks) for k in self.axes]
        return [
            if_less(ZERO, excess, landed[k], y[k]) if event.moves_along(k) else y[k] for k in self.axes
        ], excess

    def trees(self) -> dict[str, list[Node]]:
        """Of the drivers and the drift alone."""
        y = self.y
        for index in range(len(self.terms)):
            y = self.moved(index, y)
        return {"advance": y}

    def program(self) -> Program:
        trees = {name: Node("tuple", tuple(results)) for name, results in self.trees().items()}
        return Program(trees, self.names, len(self.terms), tuple(self._parameters), tuple(self._functions))
