"""What a long run shows before it ends, on a clock that the test moves."""

from types import SimpleNamespace

import pytest

from crosscheck.cli import streams


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(streams, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def follow(clock, seconds, ticks):
    with streams.progress_display() as display:
        display.preview("The values")
        for second in range(ticks):
            clock.now = second
            display("Monte Carlo", second / seconds if seconds else None)


def test_a_short_run_prints_nothing(clock, capsys):
    follow(clock, 4, 5)
    assert capsys.readouterr() == ("", "")


def test_a_long_run_shows_the_values_with_its_first_forecast(clock, capsys):
    follow(clock, 61, 2)
    assert capsys.readouterr() == ("", "The values\nChecking them will take about 60 s more.\n")


def test_later_lines_have_the_time_left(clock, capsys):
    follow(clock, 615, 16)
    assert capsys.readouterr().err.splitlines()[2:] == ["[15 s] Monte Carlo, 2%, about 10 min left"]


def test_without_a_forecast_the_values_show_once_the_run_has_been_long(clock, capsys):
    follow(clock, None, 12)
    assert capsys.readouterr().err == "The values\n"


def test_the_values_are_rothes_and_stay_out_of_the_json(command, wave_file, monkeypatch):
    monkeypatch.setattr(streams, "_LONG_SECONDS", 0)
    status, output, errors = command("run", wave_file, "--limit", "--json", "--no-report")
    assert status == 0 and output.startswith("{") and "not yet checked" not in output
    assert f"step 4, y = 0: {str((8 / 9) ** 4)[:6]}" in errors and "the limit, y = 0: 0.606" in errors
