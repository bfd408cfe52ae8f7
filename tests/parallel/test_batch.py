"""A batch's outcome: every kind of job recorded, in the table, the page and the JUnit report."""

import csv
import dataclasses
import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import crosscheck
from levysde import CaseError, SetupError, load_case

TITLE = "=cmd|'<script>alert(1)</script>' & \x1b[2J\uffff"
FILE = '-<b>&amp; "é".toml'

# What becomes of the job with each seed.
FAULTS = """
if case.seed == 1: raise ZeroDivisionError("planted <fault>")
if case.seed == 2: os.kill(os.getpid(), 9)
if case.seed == 3:
    from levysde import CaseError
    raise CaseError("planted refusal.")
import dataclasses, crosscheck.judging.sides
honest = crosscheck.judging.sides.__dict__.setdefault("honest", crosscheck.judging.sides.monte_carlo_side)
def side(*arguments):
    found = honest(*arguments)
    shift, noise = {4: (0.5, 0), 5: (0, 1)}.get(case.seed, (0, 0))
    bad = dataclasses.replace(found, values=found.values + shift, stderr=found.stderr + noise, witness=None)
    return bad if shift or noise else found
crosscheck.judging.sides.monte_carlo_side = side
"""
VERDICTS = ["confirmed", "failed", "failed", "failed", "refuted", "inconclusive", "confirmed"]


def table(folder):
    with (folder / "summary.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def mixed(shared):
    """A batch on two ranks with every kind of outcome, and with hostile names."""
    case = (shared.folder / "tiny.toml").read_text().replace('"Tiny"', json.dumps(TITLE))
    (shared.folder / FILE).write_text(case)
    study = (
        f"title = {json.dumps(TITLE)}\ncases = [{json.dumps(FILE)}]\n[sweep]\ncheck.seed = {list(range(7))}"
    )
    (shared.folder / "study.toml").write_text(study)
    done = shared.run("batch", "study.toml", "--out=out", "--backend=scipy", ranks=2, BEFORE=FAULTS, status=4)
    return shared.folder / "out", done


def test_failing_and_crashing_jobs_are_recorded_and_the_others_go_on(mixed):
    out, done = mixed
    rows = table(out)
    assert [row["verdict"] for row in rows] == VERDICTS
    assert "ZeroDivisionError: planted <fault>" in rows[1]["message"]
    assert "Traceback" in (out / rows[1]["report"]).read_text()
    assert "signal 9" in rows[2]["message"]
    assert rows[3]["message"] == "planted refusal."
    assert done.stdout.count("7 jobs: 3 failed, 1 refuted, 1 inconclusive, 2 confirmed.") == 1
    assert "\x1b" not in done.stdout


def test_a_job_has_the_numbers_of_a_run_on_its_own(mixed):
    out, _ = mixed
    alone = crosscheck.run(load_case(out.parent / FILE).replace(seed=6), backend="scipy")
    row = table(out)[6]
    assert crosscheck.load_result(out / row["job"]).rows == alone.rows
    assert float(row["montecarlo"]) == alone.rows[alone.deciding_row].montecarlo


def test_the_page_links_every_job_and_text_stays_text(mixed):
    out, _ = mixed
    tags, links, text = set(), set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.update(value for name, value in attributes if (tag, name) == ("a", "href"))

        def handle_data(self, data):
            text.append(data)

    Reader().feed((out / "summary.html").read_text(encoding="utf-8"))
    assert not tags & {"script", "b", "fault"} and FILE in text
    assert links >= {row["report"] for row in table(out)} and all((out / link).is_file() for link in links)
    assert sum(link.endswith("report.html") for link in links) == 4
    assert "at most 0.04 refutations on average among 4 jobs; there is 1" in "".join(text)
    assert {(row["case"][:2], row["case_title"][:2]) for row in table(out)} == {("'-", "'=")}


def test_only_confirmed_jobs_pass_in_junit(mixed):
    suite = ElementTree.parse(mixed[0] / "junit.xml").find("testsuite")
    assert [suite.get(count) for count in ("tests", "failures", "errors")] == ["7", "2", "3"]
    assert [test[0].get("type") if len(test) else "confirmed" for test in suite] == VERDICTS
    assert {test.get("classname") for test in suite} == {FILE}


def test_failed_jobs_are_tried_again_and_the_status_follows_the_worst_job(mixed, processes):
    out = shutil.copytree(mixed[0], processes.folder / "out")
    again = crosscheck.run_batch(
        mixed[0].parent / "study.toml", out=out, backend="scipy", report=False, threads=1
    )
    assert (again.kept, again.counts["confirmed"], again.exit_status) == (4, 5, 1)
    assert not list(out.glob("*/error.txt"))

    def status(*jobs):
        return dataclasses.replace(again, jobs=jobs).exit_status

    confirmed, *_, refuted, inconclusive, _ = again.jobs
    refused = dataclasses.replace(confirmed, verdict="failed")
    assert [status(confirmed), status(confirmed, inconclusive), status(refuted, refused)] == [0, 3, 2]


MEET = """
import glob, time
open(f"worker-{os.getpid()}-{os.getppid()}", "w").close()
while len(glob.glob("worker-*")) < 2: time.sleep(0.01)
while case.seed == 0 and len(glob.glob("out/*/result.json")) < 4: time.sleep(0.01)
"""


@pytest.mark.parametrize(("ranks", "threads", "parents"), [(2, 1, 2), (None, 2, 1)])
def test_every_rank_or_core_works_and_a_slow_job_holds_up_no_other(processes, ranks, threads, parents):
    # Each job waits until two workers have begun, and the first waits until all the others are done.
    words = ["--out=out", "--json", "--no-report", "--backend=scipy", "--study-confidence=0.99"]
    study = processes.study(seeds=range(5))
    done = processes.run("batch", study, *words, f"--threads={threads}", ranks=ranks, BEFORE=MEET)
    assert len({file.name.split("-")[2] for file in processes.folder.glob("worker-*")}) == parents
    assert json.loads(done.stdout)["chance_refutations"] == pytest.approx(0.01)
    assert {
        crosscheck.load_result(job.parent).confidence for job in processes.folder.glob("out/*/job.json")
    } == {0.998}


def test_more_ranks_than_jobs(processes):
    processes.run("batch", processes.study(), "--no-report", "--backend=scipy", "--steps=3", ranks=3)
    out = processes.folder / "results" / "study-batch"
    (row,) = table(out)
    assert row["verdict"] == "confirmed" and crosscheck.load_result(out / row["job"]).steps == (1, 2, 3)


def test_the_pages_of_a_stored_batch_are_built_without_its_study(tmp_path):
    out = shutil.copytree(Path(__file__).with_name("batch_format_1"), tmp_path / "out")
    assert crosscheck.report(out) == out / "summary.html"
    (row,) = table(out)
    assert row["verdict"] == "confirmed" and row["report"].endswith("report.html")
    assert "Tiny" in (out / row["report"]).read_text(encoding="utf-8")
    with pytest.raises(CaseError, match="in place"):
        crosscheck.report(out, out=tmp_path / "copy")


@pytest.mark.parametrize("text", ["{", '{"format": 1}', '"../elsewhere"'])
def test_a_damaged_batch_record_is_named(tmp_path, text):
    out = shutil.copytree(Path(__file__).with_name("batch_format_1"), tmp_path / "out")
    record = (out / "batch.json").read_text()
    (out / "batch.json").write_text(
        record.replace('"tiny_seed-1_d89c85ef7e"', text) if "elsewhere" in text else text
    )
    with pytest.raises(CaseError, match=r"batch\.json has been damaged"):
        crosscheck.report(out)


def test_a_folder_of_format_1_is_resumed(processes):
    # As the first release wrote it, without the checkpoint. Never make it again: it guards old batches.
    out = shutil.copytree(Path(__file__).with_name("batch_format_1"), processes.folder / "out")
    summary = crosscheck.run_batch(processes.study(seeds=[1]), out=out, report=False)
    assert (summary.kept, summary.workers, summary.exit_status) == (1, 0, 0)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [("batch.json", '{"format": 2}', "batch format 2"), ("summary.csv", "mine", "that no batch wrote")],
)
def test_a_folder_of_a_later_release_or_of_something_else_is_left_alone(processes, name, text, message):
    out = processes.folder / "out"
    out.mkdir()
    (out / name).write_text(text)
    with pytest.raises(SetupError, match=re.escape(message)):
        crosscheck.run_batch(processes.study(), out=out)
    assert {file.name: file.read_text() for file in out.iterdir()} == {name: text}
