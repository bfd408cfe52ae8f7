"""The C source of a case's formulas.

It is written from the parsed trees, so none of the user's text reaches it. Numbers are passed at
run time, so cases that differ only in their numbers share one compiled kernel.
"""

from levysde import Expression
from levysde.expression import Function
from levysde.tree import COMPARISONS, Node
from montecarlo.kernels import standalone
from montecarlo.scheme import Scheme

_LARGEST_UNROLLED_POWER = 16
_COSTLY = ("sin", "cos", "tan", "tanh", "exp", "log", "**")
_MOST_INTERLEAVED = 4  # costly operations in a loop; more keep the processor busy as they are


class Loop:
    """A loop over the lanes, in which trees become straight-line C with each subexpression once."""

    def __init__(self, states: int, numbers: list[float]) -> None:
        self._numbers, self._costly = numbers, 0
        self._constants: list[str] = []
        self._lines = [f"const double y{k} = paths[{k}][l];" for k in range(states)]
        self._names: dict[Node, str] = {}

    def add(self, *lines: str) -> None:
        self._lines.extend(lines)

    def number(self, value: float) -> str:
        """The name of a C variable that holds the number."""
        place = len(self._numbers)
        self._constants.append(f"const double c{place} = numbers[{place}];")
        self._numbers.append(value)
        return f"c{place}"

    def value(self, function: Function) -> str:
        """The name of a C variable that holds the function's value."""
        assert isinstance(function, Expression)
        return self._name(function.tree)

    def source(self, header: str, outer: str = "") -> str:
        """A function that runs the loop, inside the loop `outer` if there is one."""
        short = self._costly <= _MOST_INTERLEAVED and len(self._lines) < 100
        loop = "EACH_LANE" if short else '_Pragma("omp simd") for (int l = 0; l < LANES; l++)'
        return "\n".join([f"{header} {{", *self._constants, f"{outer} {{ {loop} {{", *self._lines, "} } }"])

    def _name(self, node: Node) -> str:
        if node.op == "variable":
            return f"y{int(node.value)}"
        if node.op == "number":
            return self.number(node.value)
        if node not in self._names:
            code = self._power(*node.args) if node.op == "**" else self._operation(node)
            self._costly += node.op in _COSTLY and code.startswith("v_")
            self._names[node] = f"t{len(self._lines)}"
            self.add(f"const double {self._names[node]} = {code};")
        return self._names[node]

    def _operation(self, node: Node) -> str:
        args = [self._name(arg) for arg in node.args]
        if node.op in COMPARISONS:
            return f"v_truth({args[0]} {node.op} {args[1]}, {args[0]}, {args[1]})"
        if node.op in ("+", "-", "*", "/"):
            return f"{args[0]} {node.op} {args[1]}"
        return f"-{args[0]}" if node.op == "neg" else f"v_{node.op}({', '.join(args)})"

    def _power(self, base: Node, exponent: Node) -> str:
        x, power = self._name(base), exponent.value
        if exponent.op != "number" or not (2 * power).is_integer() or abs(power) > _LARGEST_UNROLLED_POWER:
            return f"v_pow({x}, {self._name(exponent)})"
        factors = [x] * int(abs(power)) + ([] if power.is_integer() else [f"sqrt({x})"])
        product = " * ".join(factors) or "1"
        return f"1 / ({product})" if power < 0 else product


def _advance(scheme: Scheme, numbers: list[float]) -> str:
    case, states = scheme.case, scheme.case.sde.states
    loop = Loop(states, numbers)
    if case.has_barrier:
        interval = ", ".join(map(loop.number, case.interval))
        loop.add("double weight = paths[1][l];")
    for k, row in enumerate(scheme.gains):
        loop.add(f"double next{k} = y{k};")
        for j, entry in enumerate(row):
            if entry.constant == 0:
                continue
            a, move = loop.value(entry), f"move{k}_{j}"
            if j < len(case.sde.drivers):
                size, extremes = f"{a} * step[{j}].x[l]", f"{a} * step[{j}].high[l], {a} * step[{j}].low[l]"
            else:
                size, extremes = (
                    f"capped({a} * step[{j}].x[l], y{k}, {loop.number(scheme.drift_cap)})",
                    "0, 0",
                )
            loop.add(f"const double {move} = {size};")
            if case.has_barrier:
                loop.add(f"weight = reweigh(weight, next0, {move}, {extremes}, {interval});")
            loop.add(f"next{k} += {move};")
    if (
        case.has_barrier
    ):  # a killed path stays where it was, and one that is not finite lives on to be reported
        loop.add(
            "weight = choose(fabs(next0) <= DBL_MAX, weight, paths[1][l]);",
            "paths[0][l] = choose(weight != 0, next0, y0), paths[1][l] = weight;",
        )
    else:
        loop.add(*(f"paths[{k}][l] = next{k};" for k in range(states)))
    return loop.source(
        "ADVANCE(advance)", f"for (; points > 0; points--, paths += {states + case.has_barrier})"
    )


def _payoff(scheme: Scheme, numbers: list[float]) -> str:
    loop = Loop(scheme.case.sde.states, numbers)
    value = loop.value(scheme.case.payoff)
    loop.add(
        f"out[l] = choose(paths[1][l] != 0, paths[1][l] * {value}, 0);"
        if scheme.case.has_barrier
        else f"out[l] = {value};"
    )
    return loop.source("PAYOFF(payoff)")


def formula_source(scheme: Scheme) -> tuple[str, list[float]]:
    """The functions `advance` and `payoff` of c/formulas.h, and the numbers that they expect."""
    numbers: list[float] = []
    pieces = ['#include "formulas.h"', _advance(scheme, numbers), _payoff(scheme, numbers)]
    return standalone("\n".join(pieces)), numbers
