"""Results on disk: the format, and that nothing is lost."""

import csv
import dataclasses
import json
import os

import pytest

import crosscheck
import montecarlo.estimate
from crosscheck.rendering.spreadsheet import csv_text, table_csv
from levysde import CaseError, SetupError


def simulate(case, out, **options):
    return crosscheck.simulate(case, out=out, report=False, **options)


def test_a_result_of_format_1_is_still_read(stored, stored_file):
    assert stored.verdict == "confirmed"
    assert stored.to_dict() == json.loads(stored_file.read_text())


def test_what_is_written_is_read_back(wave, tmp_path):
    result = simulate(wave.replace(limit=True), tmp_path)
    assert crosscheck.load_result(tmp_path) == result
    with (tmp_path / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["montecarlo"]) for row in rows] == [
        row.montecarlo for row in result.rows + result.limit
    ]
    assert [row["step"] for row in rows[-3:]] == ["4", "limit", "limit"]


def test_json_is_strict(stored):
    with pytest.raises(ValueError, match="JSON"):
        dataclasses.replace(stored, z=float("nan")).to_json()


def test_keys_from_a_later_release_are_passed_over(stored, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(stored.to_dict() | {"novelty": 1}))
    assert crosscheck.load_result(tmp_path) == stored


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "format 3.*Upgrade"),
        ({"format": None}, "not a result"),
        ({"verdict": "fine"}, "damaged: .*'fine' - at `verdict`"),
        ({"z": float("nan")}, "damaged: .* at `z`"),
        ({"seed": True}, "damaged: .* at `seed`"),
        ({"rows": []}, "every point at every step"),
        ({"rows": [{"step": 1}]}, r"missing required field `point` - at `rows\[0\]`"),
        ({"case": {}}, "case.sde must hold horizon"),
    ],
)
def test_a_damaged_result_is_refused(stored, tmp_path, changes, message):
    (tmp_path / "result.json").write_text(json.dumps(stored.to_dict() | changes))
    with pytest.raises(CaseError, match=message):
        crosscheck.report(tmp_path)


def test_a_number_that_overflows_is_refused(stored, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(stored.to_dict() | {"z": "Z"}).replace('"Z"', "1e999"))
    with pytest.raises(CaseError, match="at `z`"):
        crosscheck.load_result(tmp_path)


def test_a_file_name_that_is_not_unicode_is_read_back(stored, tmp_path):
    odd = dataclasses.replace(stored, repeat="crosscheck run \udce9.toml")
    (tmp_path / "result.json").write_text(odd.to_json())
    assert crosscheck.load_result(tmp_path) == odd


def test_another_case_does_not_replace_a_result_unasked(wave, tmp_path):
    simulate(wave, tmp_path)
    first = simulate(wave.replace(seed=5), tmp_path)
    with pytest.raises(SetupError, match=r"different case \('A wave'.*--overwrite"):
        simulate(wave.replace(steps=5), tmp_path)
    assert crosscheck.load_result(tmp_path) == first
    (tmp_path / "report.html").write_text("of the earlier result")
    assert simulate(wave.replace(steps=5), tmp_path, overwrite=True) == crosscheck.load_result(tmp_path)
    assert not (tmp_path / "report.html").exists()


def test_files_of_the_user_are_kept(wave, stored, stored_file, tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(SetupError, match=r"holds a table\.csv"):
        simulate(wave, tmp_path)
    (tmp_path / "table.csv").write_text(table_csv(stored))
    with pytest.raises(SetupError, match="would be replaced"):
        crosscheck.run(stored_file, against=tmp_path / "table.csv", out=tmp_path, overwrite=True)


@pytest.mark.parametrize("out", ["file", "file/below"])
def test_an_unwritable_folder_is_found_before_the_work(wave, tmp_path, monkeypatch, out):
    monkeypatch.setattr(montecarlo.estimate, "simulate", lambda *_, **__: pytest.fail("work was started"))
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match="cannot be written"):
        simulate(wave, tmp_path / out)


def test_a_full_disk_leaves_the_earlier_result_whole(stored, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "result.json").write_text(stored.to_json())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SetupError, match="No space"):
        crosscheck.report(dataclasses.replace(stored, seed=99), out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]
    assert crosscheck.load_result(tmp_path) == stored


def test_a_second_run_goes_on_from_the_checkpoint(wave, tmp_path):
    first, second = (simulate(wave.replace(paths=2**21), tmp_path) for _ in range(2))
    assert second.rows == first.rows
    assert second.montecarlo.new_paths < first.montecarlo.new_paths / 10


def test_text_in_a_spreadsheet_is_never_a_formula():
    assert csv_text(["a", "b"], [["=1+1", -2.5], ["x\ny", "@z"]]) == "a,b\n'=1+1,-2.5\nx\\ny,'@z\n"
