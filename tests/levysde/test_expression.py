"""Formulas: their values and derivatives, what is refused, and seeded fuzzing of the parser."""

import contextlib
import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from levysde import SDE, Brownian, Case, CaseError, Expression, limits
from levysde.analysis.moments import variance_doubt
from levysde.formula.expression import as_function
from levysde.formula.scope import Scope

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*y", 7),
        ("-y^2", -9),
        ("2^y^2", 512),
        ("2**-1", 0.5),
        ("1/2*y", 1.5),
        ("y > 0", 1),
        ("(y >= 3) + (y < 3) + (y == 3) + (y != 3)", 2),
        ("0 < y < 2", 0),
        ("where(y > 5, log(-y), sqrt(y + 1))", 2),
        ("max(1, y, 2) - min(y, 4)", 0),
        ("COS(Pi*Y)", -1),
        ("2 × y − π", 6 - math.pi),
        ("y² + y³", 36),
        ("\n  1e2 *\n  abs(-y)\t", 300),
        (".5 + 1. + y1", 4.5),
    ],
)
def test_values(text, value):
    assert Expression(text)(3.0) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9**9", "too large"),
        ("1" + "0" * 400, "too large"),
        ("1/0 + y", "'1/0', which is infinite"),
        ("sqrt(-1)", "undefined"),
        ("y + " * 3000 + "y", "the limit is 10,000"),
        ("(" * 300 + "y" + ")" * 300, "nested"),
        ("-" * 5000 + "y", "nested"),
        ("sin(" * 150 + "y" + ")" * 150 + "+y" * 100, "nested"),
        ("0<(" * 40 + "y" + ")<1" * 40, "nested"),
        ("", "is not a formula"),
        ("2y", "write products with"),
        ("2(y + 1)", "write products with"),
        ("y(1 - y)", "write products with"),
        ("sin(y", "Close every bracket"),
        ("0,5*y", "decimal point"),
        ("x + 1", "unknown name 'x'"),
        ("e^y", r"exp\(\.\.\.\)"),
        ("y2", "unknown name 'y2'"),
        ("ln(y)", "Did you mean 'log'"),
        ("sqr(y)", "Did you mean 'sqrt'"),
        ("np.exp(y)", "Did you mean 'exp'"),
        ("max(y)", "two or more"),
        ("where(y, 1)", "it takes 3"),
        ("y > 0 and y < 1", "not allowed"),
        ("y % 2", "not allowed"),
        ("y.real", "not allowed"),
        ("[y][0]", "not allowed"),
        ("'y'", "not allowed"),
        ("1j", "not allowed"),
        ("print(1)", "unknown function"),
        ("y # note", "comments outside"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(CaseError, match=message) as refusal:
        Expression(text, key="payoff.f")
    assert str(refusal.value).startswith("payoff.f = ")
    assert len(str(refusal.value)) < 400


@pytest.mark.parametrize(
    "text",
    [
        "sin(" * (limits.EXPRESSION_DEPTH - 1) + "y" + ")" * (limits.EXPRESSION_DEPTH - 1),
        "+".join(f"{k}*cos(y)/1e4" for k in range(limits.EXPRESSION_DEPTH - 4)),
        "1/(2+" * (limits.EXPRESSION_DEPTH // 2 - 1) + "y*y" + ")" * (limits.EXPRESSION_DEPTH // 2 - 1),
        "*".join(["cos(y)"] * (limits.EXPRESSION_DEPTH - 1)),
    ],
    ids=["nested", "sum", "fraction", "product"],
)
def test_the_deepest_formulas_can_be_used(text):
    function = Expression(text)
    slope = (function(0.1 + 1e-7) - function(0.1 - 1e-7)) / 2e-7
    assert function.derivative()(0.1) == pytest.approx(slope, rel=1e-6, abs=1e-8)
    assert variance_doubt(Case(SDE(Brownian(sigma=1), text, 1), text, steps=2, points=[0.1]).query) is None


@pytest.mark.parametrize(
    "text", ["max(sqrt(y), 0)", "log(y) > 0", "where(sqrt(y), 1, 2)", "0*log(y)", "sqrt(y)**0"]
)
def test_nan_is_never_hidden(text):
    with pytest.raises(CaseError, match=r"payoff\.f = .* is undefined \(NaN\) at y = -2"):
        Expression(text, key="payoff.f").finite(np.array([1.0, -2.0]))


def test_overflow_is_reported_with_its_place():
    with pytest.raises(CaseError, match=r"overflows at y = \(1000, 2\)"):
        Expression("exp(y1)*y2", 2).finite([0, 1000], 2)


def test_partial_derivatives():
    function = Expression("y1**2 * max(y2, 0)", 2)
    assert function.derivative(0)(3, [2, -2]).tolist() == [12, 0]
    assert function.derivative(1)(3, [2, -2]).tolist() == [9, 0]


@pytest.mark.parametrize(("text", "slope"), [("sqrt(max(y, 0))", 0), ("max(y, 0)**0.7", 0), ("y**2", -2)])
def test_a_flat_stretch_under_a_root_has_slope_zero(text, slope):
    assert Expression(text).derivative()(-1.0) == slope


@pytest.mark.parametrize("function", [np.sin, math.sin, lambda y: math.sin(y) if y > -9 else 0])
def test_python_functions_of_arrays_or_of_numbers(function):
    wrapped, y = as_function(function, Scope(1), "payoff.f"), np.array([[0.0, 1.0], [2.0, 3.0]])
    assert wrapped(y) == pytest.approx(np.sin(y))
    assert wrapped.derivative()(y) == pytest.approx(np.cos(y), abs=1e-8)


def test_a_python_function_with_the_wrong_arguments_is_refused():
    with pytest.raises(CaseError, match="must take 2 number"):
        as_function(lambda y: y, Scope(2), "payoff.f")(0.0, 0.0)


# Random formulas come with a function that computes them in mpmath, built without the parser.
UNARY = {
    "sin({})": mp.sin,
    "cos({})": mp.cos,
    "tanh({})": mp.tanh,
    "tan(sin({}))": lambda a: mp.tan(mp.sin(a)),
    "exp(cos({}))": lambda a: mp.exp(mp.cos(a)),
    "log(2 + sin({}))": lambda a: mp.log(2 + mp.sin(a)),
    "sqrt(1 + ({})^2)": lambda a: mp.sqrt(1 + a**2),
    "abs({} - 0.1234)": lambda a: abs(a - 0.1234),
    "(-{})": lambda a: -a,
}
BINARY = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({} / (2 + cos({})))": lambda a, b: a / (2 + mp.cos(b)),
    "((2 + sin({})) ** sin({}))": lambda a, b: (2 + mp.sin(a)) ** mp.sin(b),
    "max({}, {} + 0.1234)": lambda a, b: max(a, b + 0.1234),
    "min({}, {} + 0.1234)": lambda a, b: min(a, b + 0.1234),
    "where({} > 0.1234, {}, y)": None,
}


def combine(form, *parts):
    text = form.format(*(text for text, _ in parts))
    if form.startswith("where"):
        return text, lambda y: parts[1][1](y) if parts[0][1](y) > 0.1234 else y
    return text, lambda y: (UNARY | BINARY)[form](*(function(y) for _, function in parts))


formulas = st.recursive(
    st.just(("y", lambda y: y)) | st.integers(0, 12).map(lambda n: (str(n / 4), lambda y: mp.mpf(n / 4))),
    lambda inner: (
        st.builds(combine, st.sampled_from(list(UNARY)), inner)
        | st.builds(combine, st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=8,
)


@seeded
@given(formulas, st.sampled_from([-1.37, 0.41, 2.03]))
def test_random_formulas_against_mpmath(formula, y):
    text, oracle = formula
    function = Expression(text)
    with mp.workdps(30):
        assert function(y) == pytest.approx(float(oracle(mp.mpf(y))), rel=1e-10, abs=1e-10)
        assert function.derivative()(y) == pytest.approx(float(mp.diff(oracle, y)), rel=1e-9, abs=1e-9)


TOKENS = [
    *"y1209.e+-*/^()<>=, _j[]:\\'\0é",
    "**",
    "max(",
    "sqrt(",
    "where(",
    "pi",
    "1e308",
    " if ",
    "lambda ",
]


@settings(seeded, max_examples=600)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
@example("\ud800")
@example("max(*y)")
def test_any_text_is_a_formula_or_a_clear_refusal(text):
    y = np.linspace(-2, 2, 5)
    with contextlib.suppress(CaseError):
        function = Expression(text)
        assert function(y).shape == function.derivative()(y).shape == y.shape
        assert Expression(function.text) == function
