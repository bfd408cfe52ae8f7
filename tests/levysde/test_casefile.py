"""Case files as people type them, and what they are told when one is wrong."""

import contextlib
import copy
import json
import math
import pickle
import tomllib

import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from levysde import CaseError, case_from_tables, limits, load_case
from levysde.analysis.reach import reach

CLEAN = reference.path("beta_sine").read_text()


def load(tmp_path, content):
    path = tmp_path / "case.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_case(path)


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


@pytest.mark.parametrize("name", reference.EXPECTED)
def test_a_case_survives_json_and_pickle(name):
    case = reference.case(name)
    assert case_from_tables(json.loads(json.dumps(case.to_tables(), allow_nan=False))) == case
    reach(case.query)  # fills the drivers' caches
    assert pickle.loads(pickle.dumps(case)) == case


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = ("# Lévy\n" + CLEAN).replace("\n", newline)
    assert load(tmp_path, text.encode(encoding)) == reference.case("beta_sine")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"beta"', '" Beta "'),
        ("y**2", "y^2"),
        ("steps = 16", 'steps = "16"'),
        ("steps = 16", "Steps = 1.6e1"),
        ("mean = 0.1", 'mean = " 0.1"'),
        ("horizon = 1.0", "horizon = 1"),
        ("[[driver]]", "[driver]"),
        ("[sde]", "[SDE]"),
        ('"1 + 0.5*sin(y)"', '[["1 + 0.5*sin(y)"]]'),
        ("[-1.0, 0.0, 1.0]", '[["−1"], [0], 1, 1]'),
        ("seed = 1", 'seed = 1\nlimit = "False"'),
        ("seed = 1", "seed\u00a0=\u00a01"),
    ],
)
def test_other_spellings_give_the_clean_case(tmp_path, old, new):
    assert load(tmp_path, edited(old, new)) == reference.case("beta_sine")


def test_a_count_in_scientific_notation(tmp_path):
    assert load(tmp_path, CLEAN + "paths = 1e6").paths == 1_000_000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lambda_up = 1.5", "lambda_up = 3.2", "driver[0].lambda_up must lie between 0 and 3, not 3.2: at 3"),
        ("lambda_up", "lamda_up", "driver[0].lamda_up is not a known key. Did you mean 'lambda_up'?"),
        ("family", "famly", "Did you mean 'family'?"),
        ('"beta"', '"betta"', "driver[0].family must be a known family, not 'betta'. Did you mean 'beta'?"),
        ('"beta"', '"variance gamma"', "Did you mean 'vg'?"),
        ("[[driver]]", "[[drivers]]", "Did you mean 'driver'?"),
        ("tolerance", "tolerence", "check.tolerence is not a known key. Did you mean 'tolerance'?"),
        ("horizon = 1.0", "T = 1.0", "Did you mean 'horizon'?"),
        ("seed = 1", "horizon = 1", "It belongs under [sde]."),
        ("seed = 1", 'title = "x"', "It belongs at the top"),
        ("horizon = 1.0", "", "sde.horizon is missing"),
        ("horizon = 1.0", "horizon = 0", "sde.horizon must be greater than 0, not 0."),
        ("horizon = 1.0", "horizon = nan", "sde.horizon must be a finite number, not nan."),
        ("horizon = 1.0", "horizon = true", "sde.horizon must be a number, not true."),
        ("horizon = 1.0", 'horizon = "1,5"', "decimal point"),
        ("horizon = 1.0", "horizon = 1,5", "in 'horizon = 1,5'"),
        ("horizon = 1.0", "horizon = 1e-320", "sde.horizon must lie between"),
        ('"exp(-y**2)"', "exp(-y**2)", "is not valid TOML"),
        ('"exp(-y**2)"', "“exp(-y**2)”", "straight quotes"),
        ('"exp(-y**2)"', '"log(y)"', "payoff.f = 'log(y)' is undefined (NaN) at y = -1"),
        ('"exp(-y**2)"', '"y"\nrebate = 1', "payoff.rebate is paid at a barrier. Add payoff.lower"),
        ('"exp(-y**2)"', '"y"\nlower = 2\nupper = 1', "payoff.lower must be less than payoff.upper"),
        ('"1 + 0.5*sin(y)"', '[["1", "2"]]', "a column for each of the 1 driver(s)"),
        ('"1 + 0.5*sin(y)"', '"1"\ndrift = ["1", "2"]', "sde.drift must have an entry for each"),
        ("[-1.0, 0.0, 1.0]", "[[0, 1]]", "check.points[0] must have 1 number(s)"),
        ("[-1.0, 0.0, 1.0]", "[]", "check.points must list 1 to 10,000 points, not 0"),
        ("[-1.0, 0.0, 1.0]", str(list(range(10_001))), "not 10,001"),
        ("steps = 16", "steps = 2.5", "check.steps must be a whole number, not 2.5."),
        ("steps = 16", "steps = 1e9", "check.steps must lie between 1 and 100,000"),
        ("steps = 16", "steps = 100000", "the limit is 200,000"),
        ("seed = 1", "paths = 1e20", "check.paths must lie between 2 and"),
        ("seed = 1", "seed = -1", "check.seed must lie between 0 and"),
        ("seed = 1", "confidence = 99", "it is a probability, such as 0.99"),
        ("seed = 1", "compare_at = [17]", "check.compare_at[0] must lie between 1 and 16, not 17."),
        ("seed = 1", "seed = 1\nSeed = 2", "given twice"),
        ("seed = 1", "seed = " + "[" * 2000, "nested too deeply"),
        ("seed = 1", "#" * limits.FILE_BYTES, "larger than the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_a_refusal_names_the_file_the_key_the_rule_and_the_value(tmp_path, old, new, message):
    with pytest.raises(CaseError) as refusal:
        load(tmp_path, edited(old, new))
    assert str(refusal.value).startswith(f"{tmp_path / 'case.toml'}: ")
    assert message in str(refusal.value)


def test_files_that_are_not_text(tmp_path):
    with pytest.raises(CaseError, match="line 2 has the byte 0xe9"):
        load(tmp_path, ("\n# Lévy\n" + CLEAN).encode("cp1252"))
    with pytest.raises(CaseError, match="binary file"):
        load(tmp_path, b"PK\x03\x04")
    for path in (tmp_path, tmp_path / "absent.toml"):
        with pytest.raises(CaseError, match="cannot be read"):
            load_case(path)


def test_control_characters_do_not_reach_the_terminal(tmp_path):
    with pytest.raises(CaseError) as refusal:
        load(tmp_path, edited("seed = 1", '"\\u001b[2J" = 1'))
    assert "\x1b" not in str(refusal.value)


def test_the_fingerprint_is_of_the_problem_and_not_of_the_effort():
    case = reference.case("beta_sine")
    assert case.replace(seed=5, paths=10, title="other").fingerprint() == case.fingerprint()
    assert case.replace(steps=8).fingerprint() != case.fingerprint()
    assert case.replace(payoff=lambda y: y).fingerprint() != case.replace(payoff=lambda y: -y).fingerprint()


ODD_VALUES = st.recursive(
    st.sampled_from(
        [0, -1, 2, 0.5, 10**400, 1e308, 1e-308, math.inf, math.nan, True, "", "y", "inf", "²", {}]
    ),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=250)
@given(st.sampled_from(list(reference.EXPECTED)), st.integers(0, 1000), ODD_VALUES)
def test_any_value_under_any_key_gives_a_case_or_a_clear_refusal(name, choice, value):
    tables = copy.deepcopy(tomllib.loads(reference.path(name).read_text()))
    homes = [tables, *tables["driver"], tables["sde"], tables["payoff"], tables["check"]]
    places = [(home, key) for home in homes for key in home]
    home, key = places[choice % len(places)]
    home[key] = value
    with contextlib.suppress(CaseError):
        case = case_from_tables(tables)
        assert json.loads(json.dumps(case.to_tables(), allow_nan=False)) == case.to_tables()
