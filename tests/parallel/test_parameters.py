"""Studies over named parameters, jump events and marks."""

import json
import math

import pytest

from crosscheck.batch.sweep import read_sweep, with_settings
from levysde import CaseError

TABLES = {"Parameters": {"K": 1, "k": 2}, "jump": {"rate": 1, "marks": {"z": {"mean": 0}, "Z": {"mean": 0}}}}
# cos y is multiplied by exp(T·rate·(cos(size) - 1)), as the moves ±size are equally likely.
CASE = """\
[parameters]
size = 1
T = 1
[[jump]]
rate = 2
move = "size*sign"
marks.sign = { law = "discrete", values = [-1, 1] }
[sde]
horizon = "T"
[payoff]
f = "cos(y)"
[check]
points = [0]
tolerance = 0.05
"""


def test_the_letter_case_of_a_users_name_matters():
    keys = "parameters.K", "PARAMETERS.k", "jump.rate", "Jump[0].Marks.Z.Mean"
    sweep = read_sweep({key: [10 + k] for k, key in enumerate(keys)})
    assert with_settings(TABLES, {key: value for key, (value,) in sweep.items()}) == {
        "Parameters": {"K": 10, "k": 11},
        "jump": [{"rate": 12, "marks": {"z": {"mean": 0}, "Z": {"mean": 13}}}],
    }
    with pytest.raises(CaseError, match="given twice"):
        read_sweep({"parameters.K": [1], "Parameters.K": [2]})


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("parameters.r", "parameters has no 'r' to be set"),
        ("jump.0.marks.w.mean", "names the mark 'w', which that jump does not have"),
        ("jump.1.rate", "counting from 0 to 0"),
        ("driver.0.sigma", r"needs a \[\[driver\]\], and the case has none"),
    ],
)
def test_a_sweep_of_what_the_case_lacks_is_refused(key, message):
    with pytest.raises(CaseError, match=message):
        with_settings(TABLES, {key: 1})


def test_an_infinite_barrier_can_be_stored_in_the_summary():
    assert read_sweep({"payoff.upper": [[1, math.inf]]}) == {"payoff.upper": [[1, "inf"]]}


@pytest.mark.slow
def test_a_batch_of_limits_sweeps_and_sets_parameters(processes):
    (processes.folder / "tiny.toml").write_text(CASE)
    processes.study('[sweep]\n"parameters.size" = [1, "T"]\n')
    command = "batch", "study.toml", "--set", "T=1/2", "--json"
    jobs = json.loads(processes.run(*command, ranks=2).stdout)["jobs"]
    values = [math.exp(math.cos(size) - 1) for size in (1, 0.5)]
    assert [job["row"]["rothe"] for job in jobs] == pytest.approx(values, abs=0.01)
    assert json.loads(processes.run(*command).stdout)["kept"] == 2
    assert "parameters.size is swept" in processes.run(*command, "--set", "size=2", status=2).stderr
