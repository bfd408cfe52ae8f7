import json
import os
import shlex
import signal
import subprocess
import sys
import time

import pytest

import crosscheck.job
from crosscheck import example_files, load_result
from crosscheck.cli import streams


def test_help_imports_nothing_heavy():
    script = "import sys; from crosscheck.cli.program import main; main(['--help']); print(*sys.modules)"
    words = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert {"run", "solve", "simulate", "report", "example", "doctor"} <= set(words)
    assert not {"numpy", "scipy", "matplotlib", "rich", "mpi4py", "levysde"} & set(words)


def test_a_newcomer_gets_a_verdict_and_a_report(command, tmp_path):
    assert "beta_sine" in command("example")[1]
    (tmp_path / "case.toml").write_text(command("example", "beta_sine")[1])
    status, out, _ = command("run", "case.toml", "--tolerance", "0.01")
    assert status == 0
    assert "Confirmed: Rothe's method and Monte Carlo agree" in out
    page = tmp_path / out.splitlines()[-1].removeprefix("Report: ")
    assert {"result.json", "table.csv", "report.html", "figures"} <= {
        path.name for path in page.parent.iterdir()
    }
    first = page.read_text()
    page.unlink()
    assert command("report", page.parent)[0] == 0
    assert page.read_text() == first


def test_every_example_is_printed_as_it_is(command):
    for name, path in example_files().items():
        assert command("example", name)[1] == path.read_text(encoding="utf-8")


def test_json_stands_alone_on_standard_output(command, wave_file, monkeypatch):
    monkeypatch.setattr(crosscheck.job, "validate", lambda *_, **__: os.write(1, b"a library talks\n"))
    status, out, err = command("simulate", wave_file, "--json", "--no-report", "--out", "here")
    assert (status, err) == (0, "a library talks\n")
    assert json.loads(out) == load_result("here").to_dict()


def test_the_stored_command_repeats_the_result(command, wave_file):
    options = [
        "--steps",
        6,
        "--paths",
        "1e4",
        "--seed",
        3,
        "--confidence",
        0.9,
        "--compare-at",
        "2,6",
        "--limit",
    ]
    command("simulate", wave_file, "--law", "chain", *options, "--no-report", "--out", "first")
    first = load_result("first")
    assert (first.steps, first.seed, first.confidence, len(first.limit)) == ((2, 6), 3, 0.9, 2)
    command(*shlex.split(first.repeat)[1:], "--no-report", "--out", "second")
    command("simulate", "first/result.json", "--law", "chain", "--no-report", "--out", "third")
    assert load_result("second").rows == load_result("third").rows == first.rows


def test_refuted_is_1_and_inconclusive_is_3(command, wave, wave_file, table):
    judge = ["run", wave_file, "--against", table(wave, [[0.75, 0.65]] * 4), "--no-report", "--no-spectral"]
    assert command(*judge)[0] == 1
    assert command(*judge, "--paths", 10, "--no-guide")[0] == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "usage"),
        (["run", "absent.toml"], "absent.toml: cannot be read"),
        (["run", "CASE", "--steps", "0"], "with --steps: check.steps must lie between 1 and"),
        (["run", "CASE", "--tolerence", "1"], "Did you mean --tolerance?"),
        (["run", "CASE", "--threads", "many"], "threads must be a number"),
        (["run", "CASE", "--figures", "gif"], "figures must be among svg, pdf, png"),
        (["run", "CASE", "--against", "absent.csv"], "absent.csv: cannot be read"),
        (["run", "CASE", "--budget", "0"], "budget must be greater than 0"),
        (["solve", "CASE", "--accuracy", "-1"], "accuracy must be greater than 0"),
        (["report", "."], "no result.json"),
        (["example", "beta_sin"], "Did you mean 'beta_sine'?"),
    ],
)
def test_bad_input_is_2_and_leaves_nothing(command, wave_file, tmp_path, words, message):
    status, out, err = command(*(wave_file if word == "CASE" else word for word in words))
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err
    assert not list(tmp_path.iterdir())


def test_a_value_that_turns_undefined_names_its_file_and_formula(command, wave_file, tmp_path):
    (tmp_path / "root.toml").write_text(wave_file.read_text().replace("cos(y)", "sqrt(y + 1)"))
    status, _, err = command("simulate", "root.toml")
    assert status == 2
    assert "root.toml: payoff.f = 'sqrt(y + 1)' is undefined (NaN) at y = " in err


@pytest.mark.parametrize("fault", [ZeroDivisionError(), MemoryError(), SystemExit(1), SystemExit("gone")])
def test_a_crash_is_4(command, wave_file, monkeypatch, fault):
    def crash(*_, **__):
        raise fault

    monkeypatch.setattr(crosscheck.job, "validate", crash)
    assert command("run", wave_file)[:2] == (4, "")


def test_names_and_titles_cannot_steer_the_terminal(command, wave_file, tmp_path):
    case = tmp_path / "[red]\x1b[2J.toml"
    case.write_text(wave_file.read_text().replace("A wave", r"[/bold] \u001b[2J :smile:"))
    status, out, _ = command("simulate", case, "--no-report")
    assert status == 0
    assert "\x1b" not in out
    assert out.startswith(r"[/bold] \x1b[2J :smile:")


@pytest.mark.parametrize("backend", [[], ["--backend", "scipy"]])
def test_a_reader_that_leaves_does_not_change_the_status(process, wave_file, backend):
    with process("run", wave_file, "--no-report", *backend) as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait(100)) == ("", 0)


def test_ctrl_c_is_130_without_a_traceback(process, wave_file, tmp_path):
    def listen():  # a shell starts its background jobs deaf to Ctrl-C
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with process(
        "simulate", wave_file, "--paths", "1e11", "--threads", 1, "--out", "long", preexec_fn=listen
    ) as child:
        while child.poll() is None and not (tmp_path / "long").exists():
            time.sleep(0.05)
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        out, err = child.communicate(timeout=60)
    assert (child.returncode, out) == (130, "")
    assert "interrupted" in err
    assert "Traceback" not in err


def test_progress_shows_only_on_long_work(capsys, monkeypatch):
    with streams.progress_display() as progress:
        progress("Short", 0.1)
        monkeypatch.setattr(streams, "_LOG_SECONDS", 0)
        progress("Long", 0.5)
    assert capsys.readouterr() == ("", "[0 s] Long, 50%\n")


def test_doctor_finds_a_sound_installation_and_a_broken_one(process, command, monkeypatch):
    with process("doctor", "--json") as child:
        findings = {finding["subject"]: finding["state"] for finding in json.load(child.stdout)}
    assert child.returncode == 0
    assert {findings["Rothe"], findings["Monte Carlo"]} <= {"ok", "limited"}
    for module in ("jinja2", "mpi4py", "rothe"):
        monkeypatch.setitem(sys.modules, module, None)
    status, out, _ = command("doctor")
    assert status == 2
    assert "jinja2 cannot be imported" in out
