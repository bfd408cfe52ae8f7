"""The step's program as C.

It is written from the parsed trees, so none of the user's text reaches it. Numbers are passed at
run time, so cases that differ only in their numbers share one compiled kernel.
"""

from levysde.formula.tree import COMPARISONS, Instruction, Node
from montecarlo.chain.step import ROWS, Program
from montecarlo.engines.kernels import standalone

_LARGEST_UNROLLED_POWER = 16  # beyond it, a chain of products loses to the logarithm in speed and digits
_COSTLY = ("sin", "cos", "tan", "tanh", "exp", "log", "**")
_MOST_INTERLEAVED = 4  # costly operations in a loop; more keep the processor busy as they are
_MOST_INTERLEAVED_LINES = 100  # a longer loop runs out of registers when it is interleaved


class _Loop:
    """A loop over the lanes, in which a tree becomes straight-line C with each subexpression once."""

    def __init__(self, program: Program, tree: Node, numbers: list[float]) -> None:
        self._program, self._numbers, self._instructions = program, numbers, tree.program
        self._constants: list[str] = []
        self._lines: list[str] = []
        self._costly = 0
        for slot, instruction in enumerate(self._instructions[:-1]):
            if instruction.op != "number":
                code = self._code(instruction)
                self._costly += instruction.op in _COSTLY and code.startswith("v_")
                self._lines.append(f"const double t{slot} = {code};")

    def source(self, header: str, targets: list[str], outer: str = "") -> str:
        """A function that stores the results in `targets`, inside the loop `outer` if there is one."""
        results = zip(targets, self._instructions[-1].args, strict=True)
        lines = self._lines + [f"{target} = {self._name(slot)};" for target, slot in results]
        short = self._costly <= _MOST_INTERLEAVED and len(lines) < _MOST_INTERLEAVED_LINES
        loop = "EACH_LANE" if short else '_Pragma("omp simd") for (int l = 0; l < LANES; l++)'
        return "\n".join([f"{header} {{", *self._constants, f"{outer} {{ {loop} {{", *lines, "} } }"])

    def _constant(self, place: int) -> str:
        self._constants.append(f"const double c{len(self._constants)} = numbers[{place}];")
        return f"c{len(self._constants) - 1}"

    def _name(self, slot: int) -> str:
        if self._instructions[slot].op != "number":
            return f"t{slot}"
        self._numbers.append(self._instructions[slot].value)
        return self._constant(len(self._program.parameters) + len(self._numbers) - 1)

    def _variable(self, index: int) -> str:
        term, row = divmod(drawn := index - len(self._program.registers), ROWS)
        if term < 0:
            return f"paths[{index}][l]"
        if drawn <= ROWS * self._program.terms:  # the time follows the terms as one more
            return f"step[{term}].row[{row}][l]"
        return self._constant(drawn - ROWS * self._program.terms - 1)

    def _code(self, instruction: Instruction) -> str:
        op = instruction.op
        if op == "variable":
            return self._variable(int(instruction.value))
        if op == "**":
            return self._power(*instruction.args)
        args = [self._name(slot) for slot in instruction.args]
        if op in COMPARISONS:
            return f"v_truth({args[0]} {op} {args[1]}, {args[0]}, {args[1]})"
        if op in ("+", "-", "*", "/"):
            return f"{args[0]} {op} {args[1]}"
        return f"-{args[0]}" if op == "neg" else f"v_{op}({', '.join(args)})"

    def _power(self, base: int, exponent: int) -> str:
        x, (op, _, power) = self._name(base), self._instructions[exponent]
        if op != "number" or not (2 * power).is_integer() or abs(power) > _LARGEST_UNROLLED_POWER:
            return f"v_pow({x}, {self._name(exponent)})"
        factors = [x] * int(abs(power)) + ([] if power.is_integer() else [f"sqrt({x})"])
        product = " * ".join(factors) or "1"
        return f"1 / ({product})" if power < 0 else product


def formula_source(program: Program) -> tuple[str, list[float]]:
    """The functions `advance` and `payoff` of c/formulas.h, and the numbers that follow the parameters."""
    numbers: list[float] = []
    advance = _Loop(program, program.trees["advance"], numbers).source(
        "ADVANCE(advance)",
        [f"paths[{k}][l]" for k in range(len(program.registers))],
        f"for (; points > 0; points--, paths += {len(program.registers)})",
    )
    payoff = _Loop(program, program.trees["payoff"], numbers).source("PAYOFF(payoff)", ["out[l]"])
    return standalone("\n".join(['#include "formulas.h"', advance, payoff])), numbers
