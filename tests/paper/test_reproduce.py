"""`crosscheck reproduce` as a user runs it."""

import csv
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from crosscheck import Reproduction, reproduce
from crosscheck.cli.program import main
from crosscheck.paper.records import HOLDS, UNDECIDED
from crosscheck.paper.studies import NAMES, spacings
from levysde import CaseError, SetupError

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def test_the_command_writes_a_page_its_data_and_its_json(tmp_path, capfd):
    assert main(["reproduce", "Largest-Gap", "--effort", "quick", "--json", "--out", str(tmp_path)]) == 0
    printed = json.loads(capfd.readouterr().out)
    assert printed == json.loads((tmp_path / "reproduction.json").read_text())
    study = Reproduction.load(tmp_path).studies["largest_gap"]

    def table(name):
        return list(csv.DictReader((tmp_path / name).read_text(encoding="utf-8").splitlines()))

    assert [row["finding"] for row in table("findings.csv")] == [claim.documented for claim in study.claims]
    points = [y for plot in study.plots for series in plot.series for y in series.y]
    assert [float(row["y"]) for row in table("data/largest_gap.csv")] == points
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "does not hold as printed" in page and "largest_gap --effort quick --seed 0" in page
    for target in re.findall(r'(?:src|href)="([^"]*)"', page):
        assert target.startswith(("data:", "#")) or (tmp_path / target).is_file()

    (tmp_path / "report.html").unlink()
    assert main(["report", str(tmp_path)]) == 0
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page


def test_a_wrong_formula_is_not_reproduced(tmp_path, capfd, monkeypatch):
    right = spacings.mauldon
    monkeypatch.setattr(spacings, "mauldon", lambda m, s: right(m + 1, s))
    monkeypatch.chdir(tmp_path)
    assert main(["reproduce", "spacings"]) == 1
    assert "Not reproduced: 1 of 2 findings" in capfd.readouterr().out
    assert "documented: holds" in Path("results/paper-spacings/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("finding", [UNDECIDED, HOLDS])
def test_a_weaker_finding_is_inconclusive(finding):
    done = reproduce("largest_gap", effort="quick")
    study = done.studies["largest_gap"]
    sharp = study.claims[0]
    weaker = replace(sharp, evidence=replace(sharp.evidence, finding=finding))
    assert replace(done, studies={"largest_gap": replace(study, claims=(weaker,))}).exit_status == 3


def test_the_numbers_depend_on_the_seed_and_not_on_threads_or_company():
    def study(*others, **options):
        return reproduce(["grid_deviation", *others], effort="quick", **options).studies["grid_deviation"]

    assert study(threads=1) == study("spacings", threads=3) != study(seed=1)


@pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")
@pytest.mark.slow
def test_two_ranks_give_the_same_numbers(tmp_path):
    names = ["clocks", "limit", "spacings"]
    command = [sys.executable, "-m", "crosscheck", "reproduce", *names, "--effort", "quick", "--json"]
    ran = subprocess.run([MPIEXEC, "-n", "2", *command, "--out", tmp_path], capture_output=True, timeout=300)
    assert ran.returncode == 0, ran.stderr
    assert json.loads(ran.stdout)["ranks"] == 2
    assert Reproduction.load(tmp_path).studies == reproduce(names, effort="quick").studies


def test_a_larger_run_or_another_result_is_not_replaced_unasked(tmp_path):
    reproduce(["spacings", "grid_deviation"], effort="quick", out=tmp_path / "paper")
    with pytest.raises(SetupError, match="other studies or more effort"):
        reproduce("spacings", out=tmp_path / "paper")
    reproduce("spacings", out=tmp_path / "paper", overwrite=True)
    assert [path.stem for path in tmp_path.glob("paper/*/*")] == ["spacings", "spacings"]
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(SetupError, match="not part of a reproduction"):
        reproduce(out=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.parametrize("text", ["", "[]", '{"format": 1}'])
def test_a_damaged_reproduction_is_refused(tmp_path, text):
    (tmp_path / "reproduction.json").write_text(text)
    with pytest.raises(CaseError, match=r"reproduction\.json has been damaged"):
        Reproduction.load(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["spacing"], "Did you mean 'spacings'?"),
        (["--seed", "x"], "seed must be a number"),
        (["--threads", "0"], "threads must lie between"),
        (["--figures", "gif"], "figures must be among"),
    ],
)
def test_bad_input_exits_2_before_any_work(arguments, message, tmp_path, capfd):
    assert main(["reproduce", *arguments, "--out", str(tmp_path / "out")]) == 2
    assert message in capfd.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_list_names_every_study_file(capfd):
    assert main(["reproduce", "--list"]) == 0
    listed = [line.split()[0] for line in capfd.readouterr().out.splitlines()]
    assert listed == list(NAMES)
    assert set(listed) == {path.stem for path in Path(spacings.__file__).parent.glob("[a-z]*.py")}
