import subprocess
import sys
from pathlib import Path

import pytest

import crosscheck
from crosscheck.cli.program import main
from levysde import SDE, Brownian, Case, load_case

# For Y = W and f = cos, each step of rate q = 4 multiplies by q/(q + 1/2): u_i(x) = (8/9)^i cos x.
WAVE = """\
title = "A wave"
[[driver]]
family = "brownian"
sigma = 1
[sde]
coefficient = 1
horizon = 1
[payoff]
f = "cos(y)"
[check]
steps = 4
points = [0.0, 0.5]
tolerance = 0.01
"""


@pytest.fixture(scope="session")
def wave_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "wave.toml"
    path.write_text(WAVE)
    return path


@pytest.fixture(scope="session")
def wave(wave_file):
    return load_case(wave_file)


@pytest.fixture(scope="session")
def four_states():
    sde = SDE(Brownian(sigma=1), [[1], [0], [0], [0]], 1)
    return Case(sde, "cos(y1) + y2*y3*y4", steps=4, points=[[0, 0, 0, 0]], tolerance=0.01)


@pytest.fixture
def table(tmp_path):
    """Writes a table for a case, from values with axes (step, point)."""

    def write(case, values, error=None):
        lines = [["step", *(f"y{k + 1}" for k in range(case.sde.states)), "value", "error"]]
        for step, row in zip([*case.reported_steps, "limit"], values, strict=False):
            lines += [
                [step, *point, value, error or 0] for point, value in zip(case.points, row, strict=True)
            ]
        path = tmp_path / "theirs.csv"
        path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
        return path

    return write


@pytest.fixture(scope="session")
def stored_file():
    """A result of format 1, as the first release wrote it. Never make it again: it guards old results."""
    return Path(__file__).with_name("result_format_1.json")


@pytest.fixture(scope="session")
def stored(stored_file):
    return crosscheck.load_result(stored_file)


@pytest.fixture
def command(capfd, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder: (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(list(map(str, words))), *capfd.readouterr())


@pytest.fixture
def process(tmp_path):
    """Starts the command line as a real process."""

    def start(*words, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        return subprocess.Popen(
            [sys.executable, "-m", "crosscheck", *map(str, words)], cwd=tmp_path, **options
        )

    return start
