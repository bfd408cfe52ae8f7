"""A quick sample of the generated problems, and proof that their audit can fail."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from crosscheck.audit import Audit, audit
from crosscheck.audit.generated import running
from crosscheck.audit.generated.kinds import SERIES
from crosscheck.audit.generated.problem import generate, kind_of
from crosscheck.audit.generated.records import Trial
from crosscheck.audit.generated.subjects import problems_named
from crosscheck.audit.sides import table
from crosscheck.audit.views import text
from crosscheck.judging.sides import UNBOUNDED
from levysde import CaseError
from levysde.casefile import case_from_tables

EXACT, TWINS = "jacobi:2", "twin_drift:19"
OSCILLATING = {10: 50, 11: pytest.param(71, marks=pytest.mark.slow)}  # quicker than the first of their kinds


@pytest.mark.parametrize(
    "number", [OSCILLATING.get(k, k) for k in range(len(SERIES["generated"]))], ids=kind_of
)
def test_a_problem_of_each_kind(number):
    """A band has 2.58 standard errors or more, so 1.6 bands are missed on under 0.1% of seeds in all 20."""
    found = running.trial(kind_of(number), number)
    assert not found.faulty, found
    assert (found.montecarlo_ratio or 0) < 1.6, found


def plant(monkeypatch, *, rothe=(0, 0.01), monte_carlo=(0, 0.1)):
    """Sides with a given error and bar, in tolerances. Of twins, only the second is off."""

    def side(error, bar):
        def compute(case, *_, **__):
            kind, number = case.title.split(":")
            problem = generate(kind, int(number))
            truth = np.zeros(case.rows) if problem.truth is None else problem.truth
            off = error * (case == problem.cases[-1])
            return table("planted", truth + off * case.tolerance, np.full(case.rows, bar * case.tolerance))

        return compute

    monkeypatch.setattr(running, "solution", lambda case: case)
    monkeypatch.setattr(running, "guide_or_none", lambda _: None)
    monkeypatch.setattr(running, "rothe_side", side(*rothe))
    monkeypatch.setattr(running, "sampled", side(*monte_carlo))


@pytest.mark.parametrize("name", [EXACT, TWINS])
def test_honest_sides_pass(monkeypatch, name):
    plant(monkeypatch, monte_carlo=(0.05, 0.1))
    found = audit(name, threads=1)
    assert found.passed
    assert found.trials[0].clean
    assert found.trials[0].montecarlo_ratio == pytest.approx(0.5 if name == EXACT else 0.25)


@pytest.mark.parametrize("name", [EXACT, TWINS])
def test_a_shared_error_is_a_wrong_confirmation(monkeypatch, name):
    plant(monkeypatch, rothe=(3, 0.01), monte_carlo=(3, 0.1))
    found = audit(name, threads=1)
    assert (found.failures, found.exit_status) == ([name], 1)
    assert json.loads(found.to_json())["generated"]["total"]["wrongly_confirmed"] == 1
    assert "wrongly confirmed; Rothe is off by" in text(found)


def test_one_miss_of_rothes_bar_fails_the_audit(monkeypatch):
    plant(monkeypatch, rothe=(0.02, 0.01))
    (found,) = audit(EXACT, threads=1).trials
    assert (found.outcome, found.wrongly_confirmed, found.faulty) == ("confirmed", False, True)


def test_an_infinite_bar_is_inconclusive_and_never_misses(monkeypatch):
    plant(monkeypatch, rothe=(50, UNBOUNDED))
    found = audit(EXACT, threads=1)
    assert found.passed
    assert json.loads(found.to_json())["trials"][0]["outcome"] == "inconclusive"


@pytest.mark.parametrize("unlucky", [{"outcome": "refuted"}, {"montecarlo_ratio": 1.1}])
@pytest.mark.parametrize(("count", "passed"), [(5, True), (14, False)])
def test_monte_carlo_may_miss_as_often_as_its_confidence_allows(unlucky, count, passed):
    trials = [Trial("cir", number, "confirmed") for number in range(500)]
    trials[:count] = [replace(trial, **unlucky) for trial in trials[:count]]
    assert Audit((), (), 0, {}, tuple(trials)).passed == passed


@pytest.mark.parametrize(("error", "outcome"), [(CaseError, "refused"), (ZeroDivisionError, "crashed")])
def test_an_error_is_recorded_and_the_audit_goes_on(monkeypatch, error, outcome):
    def broken(case):
        raise error("no luck [here]")

    plant(monkeypatch)
    monkeypatch.setattr(running, "solution", broken)
    found = audit([EXACT, TWINS], threads=1)
    assert found.failures == [EXACT, TWINS]
    assert [(trial.outcome, trial.montecarlo_ratio) for trial in found.trials] == [(outcome, 0)] * 2
    assert "[here]" in text(found)


def test_subjects():
    assert len(problems_named("generated", range(500))) == 500
    assert problems_named("cir", range(10, 50)) == [("cir", 21), ("cir", 41)]
    assert problems_named("generated:21", range(1)) == problems_named("cir:21", range(1)) == [("cir", 21)]
    assert (
        problems_named("general:15", range(1))
        == problems_named("exit_time", range(2, 16))
        == [("exit_time", 15)]
    )
    for subject, options, message in [
        ("cir_kiled:13", {}, "Did you mean 'cir_killed'"),
        ("generatde", {}, "Did you mean 'generated'"),
        ("cir:x", {}, "the number in 'cir:x'"),
        ("window", {"problems": 3}, "Raise --problems"),
        ("generated", {"problems": 0}, "problems must lie between 1 and"),
    ]:
        with pytest.raises(CaseError, match=message):
            audit(subject, **options)


@pytest.mark.slow
def test_the_records_are_the_same_alone_with_workers_and_on_ranks():
    def records(document):
        return [record | {"seconds": None} for record in json.loads(document)["trials"]]

    def command(*words, launcher=()):
        program = [*launcher, sys.executable, "-m", "crosscheck", "audit", "generated", "--json", *words]
        done = subprocess.run([*program, "--seed", "2", "--problems", "2"], capture_output=True, timeout=300)
        assert done.returncode in (0, 1), done.stderr
        return records(done.stdout)

    alone = records(audit("generated", seed=2, problems=2, threads=1).to_json())
    assert case_from_tables(alone[0]["cases"][0]) == generate("jacobi", 2).cases[0]
    assert command("--threads", "2") == alone
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("there is no mpiexec")
    assert command(launcher=[mpiexec, "-n", "2"]) == alone
