"""Parameters, names, time, jump events and the general claim, as people state them."""

import json
import math
import pickle
import re
import tomllib

import numpy as np
import pytest
from scipy import stats

from levysde import SDE, Case, CaseError, Jump, case_from_tables, limits

TEXT = """
[parameters]
K = "2*half"
half = 50
k = 3
lambda = 0.5
T = "1/4"
[[driver]]
family = "kou"
growth = "lambda/10"
intensity = 1
p_up = 0.5
rate_up = "k"
rate_down = 4
[[jump]]
rate = "lambda*(1 + t/T)"
move = ["z*S", "w"]
marks.z = { law = "normal", std = "1/k" }
marks.w = { law = "discrete", values = [0, "k"], weights = [3, 1] }
[sde]
states = ["S", "v"]
coefficient = [["S*sqrt(v)"], ["0"]]
horizon = "T"
[payoff]
f = "max(K - S, 0)*t"
discount = "lambda"
running = "y2"
lower = ["0.8*K", -inf]
rebate = "k"
[check]
points = [["K", "log(2)"], [70, 1]]
"""
NORMAL = {"law": "normal"}


def changed(key=None, value=None):
    """The case with one key set, or left out if the value is None."""
    tables = holder = tomllib.loads(TEXT)
    if key:
        *above, last = (int(part) if part.isdecimal() else part for part in key.split("."))
        for part in above:
            holder = holder[part]
        holder[last] = value
        if value is None:
            del holder[last]
    return case_from_tables(tables)


def test_every_name_has_its_own_value():
    case = changed()
    assert case.sde.parameters == {"K": 100, "half": 50, "k": 3, "lambda": 0.5, "T": 0.25}
    assert case.points == ((100, math.log(2)), (70, 1))
    assert case.region == ((80, math.inf), (-math.inf, math.inf))
    (event,) = case.query.dynamics.events
    assert event.rate(0, 0, t=0.125) == 0.75
    assert case.killed_payoff(np.array([[90.0, 70], [1, 1]])).tolist() == [2.5, 3]  # t is T in f
    assert (case.steps, case.limit, case.beyond.tolist()) == (None, True, [False, True])


def test_a_stored_case_keeps_its_formulas():
    case = changed()
    stored = json.loads(json.dumps(case.to_tables(), allow_nan=False))
    for again in (case_from_tables(stored), pickle.loads(pickle.dumps(case)), case.replace()):
        assert again == case and again.to_tables() == stored
    moved = case_from_tables(stored, parameters={"half": "15*k", "k": "4"})
    assert moved.points[0][0] == 120 and moved.region[0][0] == 96
    assert moved.sde.drivers[0].rate_up == 4
    assert [law.above(np.array([1e-9])).item() for _, law in moved.query.dynamics.events[0].marks][1] == 4


def test_every_new_key_counts_in_the_fingerprint():
    changes = {
        "parameters.k": 4,
        "jump.0.rate": "lambda",
        "jump.0.move": ["z", "w"],
        "jump.0.marks.z.mean": 1,
        "jump.0.marks.w.weights": [1, 1],
        "payoff.discount": None,
        "payoff.running": None,
        "payoff.rebate": None,
        "payoff.upper": [math.inf, 2],
        "check.steps": 400,
    }
    cases = [changed(), *(changed(key, value) for key, value in changes.items())]
    assert len({case.fingerprint() for case in cases}) == len(cases)
    assert changed("parameters.half", "50.0").fingerprint() == cases[0].fingerprint()


def test_python_functions_and_scipy_laws_count_in_the_fingerprint():
    def fingerprint(rate=lambda y, t: 1 + t, move=lambda y, z: z, degrees=4):
        jump = Jump(rate, move, {"z": stats.t(degrees)})
        return Case(SDE(jumps=jump, horizon=1), "cos(y)", points=[0]).fingerprint()

    others = fingerprint(rate=lambda y, t: 2 - t), fingerprint(move=lambda y, z: -z), fingerprint(degrees=5)
    assert len({fingerprint(), fingerprint(), *others}) == 4


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("parameters.half", "K", "is defined in a circle: .* Give one of them a number"),
        ("parameters.half", "kk", r"parameters.half must be a number or a formula.*Did you mean"),
        ("parameters.half", math.nan, "parameters.half must be a finite number"),
        ("parameters.t", 1, "parameters.t cannot be 't', which is a built-in name. Choose another"),
        ("parameters.y2", 1, "parameters.y2 cannot be"),
        ("parameters.Infinity", 1, "parameters.Infinity cannot be"),
        ("parameters.a b", 1, "parameters.a b must be a name"),
        ("parameters." + "a" * (limits.NAME_LENGTH + 1), 1, "must be a name of up to 60"),
        ("parameters.S", 1, r"sde.states\[0\] uses the name 'S', which a parameter has too. Rename"),
        ("parameters", {f"a{k}": 1 for k in range(limits.PARAMETERS + 1)}, "parameters has 1,001 .* limit"),
        ("sde.states", ["S", "S"], r"sde.states\[1\] uses the name 'S', which a state has too"),
        ("sde.states", ["S"], "sde.states must have a name for each of the 2"),
        ("sde.coefficient", None, "sde.coefficient is missing. It multiplies the drivers"),
        ("sde.rate", 1, r"sde.rate is not a known key. It belongs under \[\[jump\]\]"),
        ("driver", None, r"sde.coefficient has no driver to multiply. Add a \[\[driver\]\]"),
        ("driver.0.sigma", "t", r"driver\[0\].sigma must be a number .* The time may be read by a coeff"),
        ("jump", [{"rate": 1, "move": [1, 1]}] * (limits.JUMPS + 1), "jump is given 51 times; the limit"),
        ("jump.0.rate", "0.1 - t", r"jump\[0\].rate = '0.1 - t' is negative.*write max"),
        ("jump.0.rate", "z", r"jump\[0\].rate reads the mark 'z'.* Use it in the move"),
        ("jump.0.rate", "sin(1e6*t) + 1", "change too often.*2,000 periods. Shorten the horizon"),
        ("jump.0.intensity", 1, "Did you mean 'rate'"),
        ("jump.0.move", ["x", "w"], r"move\[0\] = 'x' uses the unknown name 'x'.* A mark needs a law"),
        ("jump.0.move", "z", r"jump\[0\].move must have an entry for each of the 2 state"),
        ("jump.0.marks", NORMAL, r"jump\[0\].marks must give its mark a name"),
        ("jump.0.marks", dict.fromkeys("abcdefghz", NORMAL), "marks has 9 entries; the limit is 8"),
        ("jump.0.marks.v", NORMAL, "marks.v uses the name 'v', which a state has too"),
        ("jump.0.marks.z", "normal", "marks.z must be a table with a law.* The laws are normal"),
        ("jump.0.marks.z.law", "norml", "marks.z.law must be a known law.* Did you mean 'normal'"),
        ("jump.0.marks.z.std", "-k", "marks.z.std must be at least 0"),
        ("jump.0.marks.z", {"law": "exponential", "mean": -1}, "marks.z.mean .* put a minus sign"),
        ("jump.0.marks.w.weights", [1], "marks.w.weights must have an entry for each of the 2 values"),
        ("jump.0.marks.w.weights", [0, 0], "marks.w.weights must have a positive and finite sum"),
        ("jump.0.marks.w.values", [0] * (limits.MARK_VALUES + 1), "marks.w.values must list 1 to 100,000"),
        ("payoff.lower", 80, "payoff.lower must have a number for each of the 2 .* Write -inf"),
        ("payoff.lower", [math.nan, 0], r"payoff.lower\[0\] must be a finite number, not nan"),
        ("payoff.upper", ["K/2", math.inf], r"payoff.lower\[0\] must be less than payoff.upper\[0\] = 50"),
        ("payoff.lower", None, "payoff.rebate is paid at a barrier. Add payoff.lower"),
        ("payoff.rate", 1, "Did you mean 'discount'"),
        ("check.limit", False, "check.steps is missing and check.limit is false"),
        ("check.compare_at", [1], "check.compare_at chooses among the steps. Give check.steps"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_names_the_key_and_the_cure(key, value, message):
    with pytest.raises(CaseError, match=message):
        changed(key, value)


def test_only_a_parameter_that_is_defined_can_be_set():
    with pytest.raises(
        CaseError, match=re.escape("parameters has no 'Half' to be set. Did you mean 'half'?")
    ):
        case_from_tables(tomllib.loads(TEXT), parameters={"Half": 1})


@pytest.mark.parametrize(
    ("jump", "keys", "message"),
    [
        (Jump(1, lambda z: z, {"z": NORMAL}), {}, "move must take an argument for each state beside z"),
        (Jump(1, 1), {"discount": lambda t: t}, "payoff.discount must take .* write lambda y, t:"),
        (Jump(1, "z", {"z": stats.t}), {}, "marks.z must be one frozen distribution"),
        (Jump(1, "z", {"z": stats.norm([0, 1])}), {}, "marks.z must be one frozen distribution"),
    ],
)
def test_python_input_that_could_be_misread_is_refused(jump, keys, message):
    with pytest.raises(CaseError, match=message):
        Case(SDE(jumps=jump, horizon=1), "cos(y)", points=[0], **keys)
