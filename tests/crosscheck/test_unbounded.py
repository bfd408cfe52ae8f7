"""Results read well when a side has no finite error bound, or has run out of budget."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import crosscheck
import montecarlo.estimate
import rothe
from crosscheck.judging import sides
from crosscheck.judging.verdict import monte_carlo_width
from crosscheck.results.wording import UNBOUNDED

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CAUSE = ("It was not seen to converge.",)


def spoil_rothe(monkeypatch):
    """In the limit alone."""
    real = rothe.solve

    def solve(case, **options):
        found = real(case, **options)
        endless = np.full_like(found.limit.errors, np.inf)
        limit = replace(found.limit, errors=endless, budget=found.limit.budget | {"time": endless})
        return replace(found, limit=limit, reached=False, notes=CAUSE)

    monkeypatch.setattr(rothe, "solve", solve)


def spoil_monte_carlo(monkeypatch):
    """In every step."""
    real = montecarlo.estimate.simulate

    def simulate(case, **options):
        found = real(case, **options)
        return replace(found, bias=found.bias + np.inf, stderr=found.stderr + np.inf, notes=CAUSE)

    monkeypatch.setattr(montecarlo.estimate, "simulate", simulate)


@pytest.mark.parametrize(
    ("call", "spoilers", "points"),
    [
        (crosscheck.run, [spoil_rothe], 2),
        (crosscheck.run, [spoil_monte_carlo], 6),
        (crosscheck.run, [spoil_rothe, spoil_monte_carlo], 2),
        (crosscheck.solve, [spoil_rothe], 2),
        (crosscheck.simulate, [spoil_monte_carlo], 2),
    ],
)
def test_every_view_says_unbounded(wave, monkeypatch, tmp_path, call, spoilers, points):
    for spoil in spoilers:
        spoil(monkeypatch)
    case = wave.replace(limit=True, tolerance=None, paths=20_000, points=np.linspace(0, 1, points))
    result = call(case, out=tmp_path, figures=["png"])
    assert result.exit_status == 3 and "no finite error bound" in result.summary
    assert crosscheck.load_result(tmp_path) == result
    page = re.sub(r'src="data:[^"]*"', "", (tmp_path / "report.html").read_text())
    for text in (str(result), page):
        assert "unbounded" in text and not re.search(r"e\+?(29|30)\d|\bnan\b|--tolerance|--budget", text)
    assert "no fault with either" not in str(result)


def test_a_refutation_advises_no_tolerance_from_unbounded_rows(wave, monkeypatch, table):
    spoil_monte_carlo(monkeypatch)
    case = wave.replace(limit=True)
    values = np.outer([*(8 / 9) ** np.arange(1, 5), np.exp(-0.5) + 0.0105], np.cos([0, 0.5]))
    result = crosscheck.run(case, against=table(case, values))
    assert result.verdict == "refuted" and not re.search(r"e\+?30\d", str(result))


def test_unbounded_rows_leave_the_width_to_the_others():
    assert monte_carlo_width(0.01, [0.001, UNBOUNDED]) == pytest.approx(0.01 * (1 / 2 - 26 / 256))


@pytest.mark.parametrize("call", [partial(crosscheck.run, guide=False), crosscheck.simulate])
@pytest.mark.parametrize(("needed", "advice"), [(3.4e12, ["--budget of about 3.4e12"]), (None, [])])
def test_the_one_budget_that_is_advised_is_monte_carlos(wave, monkeypatch, call, needed, advice):
    real = sides.monte_carlo_side
    monkeypatch.setattr(sides, "monte_carlo_side", lambda *given: replace(real(*given), needed=needed))
    result = call(wave.replace(tolerance=1e-5), budget=1e6)
    assert re.findall(r"--budget[a-z ]*[\d.e]*", " ".join(result.explanation)) == advice
