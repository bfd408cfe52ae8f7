"""The C source of a scheme's kernel.

It is written from the parsed trees, so none of the user's text reaches it. Numbers are passed at
run time, so cases that differ only in their numbers share one compiled kernel.
"""

from importlib.resources import files

from levysde import Expression
from levysde.expression import Function
from levysde.tree import COMPARISONS, Node
from montecarlo.scheme import LANES, Scheme

_LARGEST_UNROLLED_POWER = 16


def headers(*names: str) -> str:
    """The named files of the folder c/, as one source."""
    texts = [(files("montecarlo") / "c" / name).read_text(encoding="utf-8") for name in names]
    return "\n".join([f"#define LANES {LANES}", *texts])


class Formulas:
    """Writes trees as straight-line C over the variables y0, y1, ..., each subexpression once."""

    def __init__(self) -> None:
        self.numbers: list[float] = []
        self._lines: list[str] = []
        self._constants: list[str] = []
        self._names: dict[Node, str] = {}

    def value(self, function: Function) -> str:
        """The name of a C variable that holds the function's value."""
        assert isinstance(function, Expression)
        return self._name(function.tree)

    def take(self) -> tuple[str, str]:
        """The statements so far: those for before the loop over lanes, and those for inside it."""
        code = "\n".join(self._constants), "\n".join(self._lines)
        self._lines, self._constants, self._names = [], [], {}
        return code

    def _name(self, node: Node) -> str:
        if node.op == "variable":
            return f"y{int(node.value)}"
        if node.op == "number":
            self._constants.append(f"const double c{len(self.numbers)} = numbers[{len(self.numbers)}];")
            self.numbers.append(node.value)
            return f"c{len(self.numbers) - 1}"
        if node not in self._names:
            code = self._power(*node.args) if node.op == "**" else self._operation(node)
            self._names[node] = f"t{len(self._lines)}"
            self._lines.append(f"const double {self._names[node]} = {code};")
        return self._names[node]

    def _operation(self, node: Node) -> str:
        args = [self._name(arg) for arg in node.args]
        if node.op in COMPARISONS:
            return f"v_truth({args[0]} {node.op} {args[1]}, {args[0]}, {args[1]})"
        if node.op in "+-*/":
            return f"{args[0]} {node.op} {args[1]}"
        return f"-{args[0]}" if node.op == "neg" else f"v_{node.op}({', '.join(args)})"

    def _power(self, base: Node, exponent: Node) -> str:
        x, power = self._name(base), exponent.value
        if exponent.op != "number" or not (2 * power).is_integer() or abs(power) > _LARGEST_UNROLLED_POWER:
            return f"v_pow({x}, {self._name(exponent)})"
        factors = [x] * int(abs(power)) + ([] if power.is_integer() else [f"sqrt({x})"])
        product = " * ".join(factors) or "1"
        return f"1 / ({product})" if power < 0 else product


def _draw(scheme: Scheme) -> str:
    calls = ["Lanes t;", *(["exponentials(g, 1 / rate, t);"] if scheme.draws_time else [])]
    for j, sampler in enumerate(scheme.samplers(1)):
        if sampler.routine.startswith("at_"):
            own_time = "" if scheme.draws_time else "exponentials(g, 1 / rate, t); "
            call = f"{own_time}{sampler.routine}(g, tables[{j}], t, s->x[{j}]);"
        else:
            extremes = f", s->high[{j}], s->low[{j}]" if scheme.case.has_barrier else ""
            call = f"{sampler.routine}(g, tables[{j}], s->x[{j}]{extremes});"
        calls.append(f"if (skip != {j}) {{ {call} }}")
    body = "\n".join(calls)
    return f"static void draw(Generator *restrict g, const double *const *tables, double rate, int64_t skip, Step *restrict s) {{\n{body}\n}}"


def _read_states(scheme: Scheme) -> str:
    return "".join(f"const double y{k} = paths->y[{k}][l];" for k in range(scheme.case.sde.states))


def _advance(scheme: Scheme, formulas: Formulas) -> str:
    sde, barrier = scheme.case.sde, scheme.case.has_barrier
    moves = []
    for k, row in enumerate(sde.coefficient):
        moves.append(f"double next{k} = y{k}, move{k};")
        for j, entry in enumerate([*row, *([sde.drift[k]] if sde.drift and scheme.has_drift else [])]):
            if entry.constant == 0:
                continue
            a, is_drift = formulas.value(entry), j == len(row)
            moves.append(
                f"move{k} = capped({a} * s->x[{j}][l], y{k}, cap);"
                if is_drift
                else f"move{k} = {a} * s->x[{j}][l];"
            )
            if barrier:
                extremes = "0, move0" if is_drift else f"{a} * s->high[{j}][l], {a} * s->low[{j}][l]"
                moves.append(f"inside &= survives(next0, move0, {extremes}, lower, upper);")
            moves.append(f"next{k} += move{k};")
    constants, values = formulas.take()
    size = " + ".join(f"fabs(next{k})" for k in range(sde.states))
    stores = "".join(f"paths->y[{k}][l] = inside & finite ? next{k} : y{k};" for k in range(sde.states))
    body = "\n".join(moves)
    return f"""
static int advance(const Job *job, const Step *restrict s, Paths *restrict paths) {{
const double *numbers = job->numbers, cap = job->drift_cap, lower = job->lower, upper = job->upper;
{constants}
int64_t faults = 0;
for (const Paths *end = paths + job->points; paths < end; paths++) {{
#pragma omp simd reduction(|:faults)
for (int l = 0; l < LANES; l++) {{
{_read_states(scheme)}
const int64_t alive = !BARRIER | (paths->alive[l] != 0);
int64_t inside = alive;
{values}
{body}
const int64_t finite = {size} <= DBL_MAX;
{stores}
if (BARRIER) paths->alive[l] = inside ? 1.0 : 0.0;
faults |= alive & !finite;
}} }}
return !faults;
}}"""


def _payoff(scheme: Scheme, formulas: Formulas) -> str:
    result = formulas.value(scheme.case.payoff)
    constants, values = formulas.take()
    return f"""
static void payoff(const Job *job, const Paths *restrict paths, double *restrict out) {{
const double *numbers = job->numbers;
{constants}
EACH_LANE {{
{_read_states(scheme)}
{values}
out[l] = BARRIER && paths->alive[l] == 0 ? 0 : {result};
}} }}"""


def kernel_source(scheme: Scheme) -> tuple[str, list[float]]:
    """The source, and the numbers that it expects."""
    formulas = Formulas()
    sizes = {
        "STATES": scheme.case.sde.states,
        "PARTS": len(scheme.parts),
        "BARRIER": int(scheme.case.has_barrier),
        "SEPARATE": int(scheme.clock == "separate"),
    }
    pieces = [
        *(f"#define {name} {value}" for name, value in sizes.items()),
        headers("maths.h", "random.h", "samplers.h", "chain.h"),
        _draw(scheme),
        _advance(scheme, formulas),
        _payoff(scheme, formulas),
        headers("chain.c"),
    ]
    return "\n".join(pieces), formulas.numbers
