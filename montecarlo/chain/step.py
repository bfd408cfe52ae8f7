"""One step of the chain, as a program of expression trees.

    y' = y + Σ_j a_j(y) ΔX_j + drift(y) Δt        (equation 5 of arXiv:1309.1839)

This is the only definition of a step. The compiled engine prints it as C, and the NumPy engine and
`montecarlo.paths` evaluate it. A new term adds a case to `EulerStep.move`, and its kind to `TREATED`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from levysde import Expression
from levysde.formula.expression import Function
from levysde.formula.tree import ZERO, Node, evaluate, substitute
from levysde.model.terms import Drift, Noise, Term
from levysde.support.arrays import Array

INCREMENTS = ("x", "high", "low")  # of each term's driver: its move, and the supremum and infimum on the way

Increments: TypeAlias = Sequence[Array] | Array


class Move(NamedTuple):
    """What one term adds to one state, and the two extremes of that on the way, in either order."""

    end: Node
    one_way: Node = ZERO
    other_way: Node = ZERO


@dataclass(frozen=True, eq=False)
class Program:
    """Named trees over three kinds of variable, in this order: the `registers` of a path, the `INCREMENTS`
    of each of the `terms`, and the `parameters`, which are functions of the rate of the steps.

    The tree "advance" gives the registers after a step. A node "call" applies one of the `functions`.
    """

    trees: dict[str, Node]
    registers: tuple[str, ...]
    terms: int
    parameters: tuple[Callable[[float], float], ...]
    functions: tuple[Function, ...]
    _known: dict[float, Array] = field(default_factory=dict)

    def parameters_at(self, rate: float) -> Array:
        if rate not in self._known:
            self._known[rate] = np.array([parameter(rate) for parameter in self.parameters])
        return self._known[rate]

    def run(self, name: str, registers: Array, increments: Increments = (), rate: float = 1.0) -> Array:
        """A tree's values in NumPy. Each term's increments have axes (increment, ...), and may be x alone."""
        variables = [*registers, *(own[k % len(own)] for own in increments for k in range(len(INCREMENTS)))]
        variables += self.parameters_at(rate).tolist() if len(increments) else []
        with np.errstate(all="ignore"):
            values = evaluate(self.trees[name], variables, self.functions)
        return np.array([np.broadcast_to(value, registers.shape[1:]) for value in values])


class EulerStep:
    """Builds the paper's step. The states are the first registers, and the terms' functions read `y`."""

    TREATED = (Noise, Drift)

    def __init__(self, terms: Sequence[Term], registers: Sequence[str]) -> None:
        self.terms, self.names = terms, tuple(registers)
        self.registers = [Node("variable", value=k) for k in range(len(registers))]
        self.y = list(self.registers)
        self._parameters: list[Callable[[float], float]] = []
        self._functions: list[Function] = []

    def increment(self, term: int, name: str) -> Node:
        return Node("variable", value=len(self.registers) + len(INCREMENTS) * term + INCREMENTS.index(name))

    def parameter(self, of_rate: Callable[[float], float]) -> Node:
        self._parameters.append(of_rate)
        before = len(self.registers) + len(INCREMENTS) * len(self.terms)
        return Node("variable", value=before + len(self._parameters) - 1)

    def formula(self, function: Function, y: Sequence[Node]) -> Node:
        if isinstance(function, Expression):
            return substitute(function.tree, y)
        self._functions.append(function)
        return Node("call", tuple(y), len(self._functions) - 1)

    def coefficient(self, index: int, axis: int) -> Node:
        """What multiplies that term's increment in that state."""
        return self.formula(self.terms[index].column[axis], self.y)

    def drift_move(self, index: int, axis: int) -> Node:
        return self.coefficient(index, axis) * self.increment(index, "x")

    def move(self, index: int, axis: int) -> Move:
        if isinstance(self.terms[index], Drift):
            return Move(self.drift_move(index, axis))
        a = self.coefficient(index, axis)
        return Move(*(a * self.increment(index, name) for name in INCREMENTS))

    def moves(self, axis: int) -> list[Move]:
        return [self.move(k, axis) for k, term in enumerate(self.terms) if term.column[axis].constant != 0]

    def trees(self) -> dict[str, list[Node]]:
        axes = range(len(self.terms[0].column))
        return {"advance": [sum((move.end for move in self.moves(k)), self.y[k]) for k in axes]}

    def program(self) -> Program:
        trees = {name: Node("tuple", tuple(results)) for name, results in self.trees().items()}
        return Program(trees, self.names, len(self.terms), tuple(self._parameters), tuple(self._functions))
