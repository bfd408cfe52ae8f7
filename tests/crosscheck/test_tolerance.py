"""The default tolerance is a small part of the values, and a tolerance that says nothing is pointed out."""

import math

import numpy as np
import pytest

import crosscheck
import montecarlo.estimate
from levysde import SDE, Brownian, Case, Merton
from levysde.case import tolerance_of

ZEROS = "a table of zeros would be confirmed too"


def walk(payoff, **check):
    """One step of W, at an exponential time of mean 1: Laplace's law, with P(Y > a) = exp(-a√2)/2."""
    return Case(SDE(Brownian(sigma=1), 1, 1), payoff, steps=1, points=[0], **check)


RARE, CHANCE = walk("y > 3"), math.exp(-3 * math.sqrt(2)) / 2  # 0.0072, against a default of 0.002


@pytest.fixture
def rounds(monkeypatch):
    """The keywords and the result of each call of Monte Carlo."""
    calls, real = [], montecarlo.estimate.simulate

    def simulate(case, **options):
        calls.append((options, real(case, **options)))
        return calls[-1][1]

    monkeypatch.setattr(montecarlo.estimate, "simulate", simulate)
    return calls


def test_a_one_day_put_far_from_the_money():
    driver = Merton(growth=0, sigma=0.15, intensity=0.1, jump_mean=-0.2, jump_std=0.1)
    case = Case(SDE(driver, 1, 1 / 365), "max(3600 - 4000*exp(y), 0)", steps=16, points=[0], limit=True)
    result = crosscheck.solve(case)
    assert result.limit[0].rothe == pytest.approx(0.0941418, abs=1e-4)  # Merton's series
    assert result.tolerance == 0.002 < tolerance_of(case) / 100


def test_run_takes_the_values_from_rothe(rounds):
    result = crosscheck.run(RARE)
    assert (result.verdict, result.tolerance, result.confirms_zero) == ("confirmed", 1e-4, None)
    assert abs(result.rows[0].rothe - CHANCE) <= result.rows[0].rothe_error <= 1e-4 / 200
    ((options, _),) = rounds
    assert options["budget"] is None


def test_rothe_solves_again_for_values_below_its_first_accuracy():
    result = crosscheck.run(walk("y > 11", paths=1000), guide=False, spectral=False)
    truth = math.exp(-11 * math.sqrt(2)) / 2
    assert (result.verdict, result.tolerance) == ("inconclusive", 2e-9)
    assert result.rows[0].rothe == pytest.approx(truth, rel=1e-3)


def test_a_table_never_sets_the_tolerance(table):
    for value, verdict in ((0, "refuted"), (CHANCE, "confirmed"), (100, "refuted")):
        result = crosscheck.run(RARE, against=table(RARE, [[value]]), spectral=False)
        assert (result.verdict, result.tolerance) == (verdict, 1e-4)


@pytest.mark.parametrize("payoff", ["y > 7", "(y > 7) - 1e-6"])
@pytest.mark.parametrize(("check", "options"), [({}, {"budget": 1e7}), ({"paths": 10**4}, {})])
def test_a_mean_that_is_only_small_is_not_taken_for_zero(table, payoff, check, options):
    case = walk(payoff, **check)
    assert crosscheck.run(case, against=table(case, [[0]]), spectral=False, **options).verdict != "confirmed"


def test_one_budget_covers_all_rounds(rounds):
    result = crosscheck.simulate(walk("y > 4"), budget=1e7)
    spent = np.cumsum([sum(level.cost for level in estimate.levels) for _, estimate in rounds])
    assert len(rounds) > 1 and not result.reached
    assert [options["budget"] for options, _ in rounds] == pytest.approx([1e7, *(1e7 - spent[:-1])])


def test_a_run_of_several_rounds_is_resumed(tmp_path):
    first, second = (crosscheck.simulate(RARE, out=tmp_path, report=False) for _ in range(2))
    assert first.reached and first.rows == second.rows and second.montecarlo.new_paths == 0


@pytest.mark.parametrize("call", [crosscheck.run, crosscheck.solve, crosscheck.simulate])
def test_a_mean_that_cancels_keeps_the_payoffs_default(call):
    result = call(walk("y"))
    assert result.exit_status == 0 and result.tolerance == tolerance_of(walk("y"))
    assert (ZEROS in result.summary) == (call is crosscheck.run)


def test_a_loose_tolerance_is_pointed_out_in_every_view(tmp_path):
    result = crosscheck.run(RARE.replace(tolerance=0.05), out=tmp_path)
    assert result.verdict == "confirmed" and result.confirms_zero
    for text in (result.summary, str(result), result.to_json(), (tmp_path / "report.html").read_text()):
        assert ZEROS in text and "--tolerance of 0.0001 " in text


def test_a_batch_points_it_out(tmp_path, wave_file, command):
    (tmp_path / "study.toml").write_text(f"cases = [{str(wave_file)!r}]")
    status, output, _ = command(
        "batch", "study.toml", "--tolerance=5", "--no-report", "--threads=1", "--out=b"
    )
    assert status == 0 and output.count(ZEROS) == 2
    assert ZEROS in (tmp_path / "b" / "summary.html").read_text()
