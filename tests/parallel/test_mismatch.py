"""Ranks that were given different work refuse it, before anything is written."""

import shutil
import sysconfig

import pytest

CROSSCHECK = shutil.which("crosscheck", path=sysconfig.get_path("scripts"))


def pair(processes, first, second, status):
    return processes.run(*first.split(), ":", "-n", 1, CROSSCHECK, *second.split(), ranks=1, status=status)


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ("run tiny.toml", "run other.toml", "payoff.f"),
        ("run tiny.toml --seed 1", "run tiny.toml --seed 2", "seed"),
        (
            "simulate tiny.toml --out a",
            "simulate tiny.toml --out b",
            "out is 'a' on rank 0 and 'b' on rank 1",
        ),
        ("solve tiny.toml", "simulate tiny.toml", "the command"),
        ("run tiny.toml", "run tiny.toml --nonsense", "the command"),
        ("batch study.toml", "batch other.toml", "study"),
    ],
)
def test_a_difference_is_named(processes, first, second, named):
    text = (processes.folder / "tiny.toml").read_text()
    (processes.folder / "other.toml").write_text(text.replace('\nf = "', '\nf = "1 + '))
    processes.study()
    before = set(processes.folder.iterdir())
    errors = pair(processes, first, second, 2).stderr
    assert errors.count("the ranks were given different") == 1
    assert named in errors and "crosscheck batch" in errors
    assert set(processes.folder.iterdir()) == before


def test_the_threads_and_the_path_of_the_case_may_differ(processes):
    shutil.copy(processes.folder / "tiny.toml", processes.folder / "copy.toml")
    pair(processes, "simulate tiny.toml --no-report", "simulate copy.toml --no-report --threads 2", 0)


def test_python_calls_are_compared_too(processes):
    lines = processes.run(program="mismatch.py", ranks=2).stdout.splitlines()
    for line, named in zip(lines, ("the fingerprint", "check.seed", "budget", "check.paths"), strict=True):
        assert f": {named} is " in line
