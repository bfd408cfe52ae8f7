"""The guided verdict as users meet it. The wave's true values are u_i = (8/9)^i cos x."""

import json
from dataclasses import replace

import numpy as np
import pytest

import crosscheck
import rothe
from crosscheck.judging import sides
from levysde import CaseError

TRUTH = np.outer((8 / 9) ** np.arange(1, 5), np.cos([0, 0.5]))


@pytest.fixture(scope="module")
def sharp(wave, tmp_path_factory):
    out = tmp_path_factory.mktemp("sharp")
    return crosscheck.run(wave.replace(tolerance=1e-7, limit=True), out=out), out


def test_a_sharp_verdict_states_the_agreement_and_keeps_its_witness(sharp):
    """The witness's rows get 4.5 standard errors: a false alarm for one seed in 15,000."""
    result, _ = sharp
    rows = result.rows + result.limit
    assert result.verdict == "confirmed" and result.montecarlo.guided
    assert result.agreement == max(abs(row.difference) + row.band for row in rows) <= 1e-7
    assert "and in fact to within" in result.summary
    assert (np.abs(result.column("montecarlo") - TRUTH) <= result.column("band")).all()
    noise = result.column("plain_stderr")
    assert (noise > 1e-5).all() and (np.abs(result.column("plain") - TRUTH) <= 4.5 * noise).all()


def test_the_report_shows_both_estimates_and_the_residual(sharp):
    result, out = sharp
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("Agreement reached", 'id="witness"', "<th>Plain</th>"))
    assert (out / "figures" / "residual.svg").exists()
    assert (out / "table.csv").read_text().splitlines()[0].endswith("plain,plain_stderr,plain_bias")
    assert crosscheck.load_result(out) == result


@pytest.mark.parametrize(("offset", "verdict"), [(0, "confirmed"), (2e-7, "refuted")])
def test_a_table_is_judged_as_sharply(wave, table, offset, verdict):
    values = TRUTH + offset * np.eye(4, 2)
    result = crosscheck.run(wave.replace(tolerance=1e-7), against=table(wave, values), spectral=False)
    assert (result.verdict, result.rothe, result.montecarlo.guided) == (verdict, None, True)


def test_the_residual_is_largest_where_the_solution_is_wrong(wave, monkeypatch):
    solve = rothe.solve
    wrong = wave.replace(payoff="cos(y) + 0.01*exp(-100*(y - 1.5)^2)")
    monkeypatch.setattr(rothe, "solve", lambda _, **options: solve(wrong, **options))
    result = crosscheck.run(wave.replace(tolerance=2e-5), spectral=False)
    (residual,) = result.montecarlo.residual
    worst = np.argmax(np.multiply(residual.sizes, residual.chances))
    assert result.verdict == "refuted" and residual.edges[worst] == pytest.approx(1.5, abs=0.25)


def test_a_contradiction_is_never_confirmed(wave, monkeypatch):
    real = sides.monte_carlo_side

    def side(*given):
        found = real(*given)
        return replace(found, witness=replace(found.witness, values=found.witness.values + 0.1))

    monkeypatch.setattr(sides, "monte_carlo_side", side)
    result = crosscheck.run(wave, spectral=False)
    assert result.verdict == "inconclusive" and "contradict each other" in result.summary
    assert "the plain average of f is" in result.explanation[0] and result.agreement > 1e100


def test_no_guide_is_the_plain_check(command, wave, wave_file):
    status, out, _ = command("run", wave_file, "--no-guide", "--json", "--no-report")
    result = json.loads(out)
    assert status == 0 and "residual" not in result["montecarlo"] and "--no-guide" in result["repeat"]
    assert all(row["plain"] == row["montecarlo"] and row["stderr"] > 1e-5 for row in result["rows"])


def test_four_states_run_plainly_and_say_so(four_states, table):
    result = crosscheck.run(four_states, against=table(four_states, TRUTH[:, :1]))
    assert result.verdict == "confirmed"
    assert result.notes == ("Monte Carlo ran without a guide: Rothe's method handles at most three states.",)


def test_a_table_is_still_judged_if_rothe_refuses(wave, table, monkeypatch):
    def refuse(*_, **__):
        raise CaseError("planted refusal.")

    monkeypatch.setattr(rothe, "solve", refuse)
    result = crosscheck.run(wave, against=table(wave, TRUTH))
    assert (result.verdict, result.notes) == (
        "confirmed",
        ("Monte Carlo ran without a guide: planted refusal.",),
    )
