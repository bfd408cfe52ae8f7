"""Study files: what they mean, and how wrong ones are refused before any job starts."""

import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crosscheck
from crosscheck.batch.study import JobSpec, load_study
from levysde import CaseError, case_from_tables


@pytest.fixture
def read(processes):
    def read(text, encoding="utf-8"):
        (processes.folder / "study.toml").write_bytes(text.encode(encoding))
        return load_study(processes.folder / "study.toml", {}, None)

    return read


def cases(study):
    return [case_from_tables(job.tables()) for job in study.jobs()]


def test_every_combination_is_run_for_each_case_once(processes, read):
    (processes.folder / "more").mkdir()
    for name in ("more/b.toml", "more/a.toml", "[odd].toml"):
        (processes.folder / name).write_text((processes.folder / "tiny.toml").read_text())
    processes.study(name="more/another_study.toml")
    study = read(
        'cases = ["tiny.toml", "more/*.toml", "[odd].toml", "./tiny.toml", "*.toml"]\n'
        '[sweep]\n"check.steps" = [8, 16, 8]\n"driver.0.sigma" = [0.1, 0.4]'
    )
    assert list(study.cases) == ["tiny.toml", "more/a.toml", "more/b.toml", "[odd].toml"]
    found = [(case.steps, case.sde.drivers[0].sigma) for case in cases(study)]
    assert found == [(8, 0.1), (8, 0.4), (16, 0.1), (16, 0.4)] * 4
    assert len({job.name for job in study.jobs()}) == study.size == 16


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('cases = ["tiny.toml"]\r\n[sweep]\r\n"driver.0.sigma" = [0.1, 0.4]\r\n', "utf-8-sig"),
        ('Cases = "tiny.toml"\n[Sweep]\n"Driver.0.Sigma" = ["0.1", "0.4"]', "utf-16"),
        ("cases = ['.\\tiny.toml']\n[sweep]\ndriver.0.sigma = [0.1, 0.4]", "utf-8"),
        ('cases = ["tiny.toml"]\n[sweep]\n"driver[0].sigma" = [0.1, 0.4]\ncheck.steps = 2', "utf-8"),
        ('cases = ["tiny.toml"]\n[sweep.driver]\nsigma = [0.1, 0.4]', "utf-8"),
        (
            'cases = ["t*"]\n[sweep]\n"driver.0.sigma" = [0.1, 0.4]\n"driver.0" = [{family = "brownian"}]',
            "utf-8",
        ),
    ],
)
def test_studies_as_people_type_them(read, text, encoding):
    clean = read('cases = ["tiny.toml"]\n[sweep]\n"driver.0.sigma" = [0.1, 0.4]')
    assert [case.to_tables() for case in cases(read(text, encoding))] == [c.to_tables() for c in cases(clean)]


SWEEP = 'cases = ["tiny.toml"]\n[sweep]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "cases is missing"),
        ('case = ["tiny.toml"]', "Did you mean 'cases'"),
        ("cases = []", "at least one case file"),
        ("cases = [3]", r"cases\[0\] must be a file name"),
        ('cases = ["tiny.toml", "no/*.toml"]', r"cases\[1\] = 'no/\*.toml' matches no file"),
        ('[sweep]\ncases = ["tiny.toml"]', r"Move it above the heading \[sweep\]"),
        ("[sde]\nhorizon = 1", "is a case, not a study"),
        ('cases = ["tiny.toml"]\nstudy_confidence = 99', "study_confidence must lie between 0.5 and 1"),
        ('cases = ["tiny.toml"]\nsweep = 3', "sweep must be a table"),
        (SWEEP + "check.steps = []", "at least one value"),
        (SWEEP + 'check.steps = [1]\n"Check.Steps" = [2]', "given twice"),
        (SWEEP + "check.stepz = [1, 2]", "Did you mean 'steps'"),
        (SWEEP + "steps = [1, 2]", r"belongs under \[check\]"),
        (SWEEP + "driver.1.sigma = [1]", "counting from 0"),
        (SWEEP + "check.steps.x = [1]", "leads into the single value 2"),
        (SWEEP + "check.steps = [2024-01-01]", "check.steps must be a number"),
        (
            SWEEP + "driver.0.sigma = [0.5, -1]",
            r"1 of 2 jobs .*\n.*tiny.toml with driver.0.sigma = -1: driver",
        ),
        (SWEEP + 'payoff.f = ["y", "exp(y**2)"]', "1 of 2 jobs cannot be run"),
        (SWEEP + f"check.seed = {list(range(400))}\ncheck.steps = {list(range(1, 401))}", "160,000 jobs"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_wrong_study_is_refused_and_nothing_is_written(processes, text, message):
    (processes.folder / "study.toml").write_text(text)
    with pytest.raises(CaseError, match=rf"(?s)study\.toml: .*{message}"):
        crosscheck.run_batch(processes.folder / "study.toml", out=processes.folder / "out")
    assert not (processes.folder / "out").exists()


def test_the_last_of_many_jobs_is_validated_before_the_first_starts(processes):
    done = processes.run("batch", processes.study(seeds=[*range(120), -1]), "--out=out", ranks=2, status=2)
    assert done.stderr.count("check.seed = -1") == 1 and "1 of 121 jobs" in done.stderr
    assert not (processes.folder / "out").exists()


def test_a_swept_key_cannot_be_overridden(processes):
    with pytest.raises(CaseError, match=r"check\.seed is swept"):
        load_study(processes.study(seeds=[1, 2]), {"check.seed": 3}, None)


@pytest.mark.parametrize("jobs", [1, 4, 7, 3000])
def test_the_jobs_risks_add_up_to_the_studys_and_waste_little(processes, jobs):
    study = load_study(processes.study("study_confidence = 0.95\n", seeds=range(jobs)), {}, None)
    assert 0.9 * 0.05 < math.fsum([1 - study.least_confidence] * jobs) <= 0.05 + 1e-12


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(st.text(), st.text(), st.text() | st.floats() | st.lists(st.integers()))
def test_any_text_gives_a_plain_folder_name_of_its_own(case, key, value):
    name, other = (JobSpec(file, {key: value}, {}, {}).name for file in (case, case + "/"))
    assert re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,90}", name)
    assert name.lower() != other.lower()


def test_the_shipped_study_is_valid():
    study = load_study(crosscheck.example_files()["study_steps"], {}, None)
    assert len(cases(study)) == 6
