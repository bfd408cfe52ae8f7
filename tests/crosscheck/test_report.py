import dataclasses
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

import crosscheck
from crosscheck.rendering.notation import Notation
from crosscheck.rendering.table import row_table
from crosscheck.results.wording import size, to_precision
from levysde import SDE, Brownian, Case

TITLE = '</title><script>document.title = "run"</script> $\\frac{ & {{ 7*7 }}'
SECTIONS = ["The problem", "The solution", "The differences", "The error budget", "Convergence", "The rows"]
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)

# Runs in the browser, on a copy of the page that allows it.
PROBE = """<script>onload = () => { document.body.textContent = JSON.stringify({
  title: document.title,
  verdict: document.getElementById("verdict").innerText,
  drawn: [...document.images].map(image => image.naturalWidth > 0),
  overflow: document.documentElement.scrollWidth - innerWidth,
  fraction: [...document.querySelector("mfrac").children].map(part => part.getBoundingClientRect().top),
}) }</script>"""


@pytest.fixture(scope="module")
def page(stored, tmp_path_factory):
    result = dataclasses.replace(stored, case=stored.case | {"title": TITLE})
    with mpl.rc_context({"text.usetex": True}):  # a user's own settings do not reach the figures
        return crosscheck.report(result, out=tmp_path_factory.mktemp("report"), figures=("svg", "pdf", "png"))


def test_the_page_has_every_part_and_needs_no_other_file(page, stored):
    text = page.read_text(encoding="utf-8")
    assert re.findall("<h2>(.*)</h2>", text) == [*SECTIONS, "Repeating this result"]
    for fact in (
        stored.repeat,
        stored.backend,
        stored.versions["numpy"],
        "Mesh refinement",
        "Kurtosis",
        TITLE,
    ):
        assert fact in html.unescape(text)
    assert "<script" not in text
    assert all(target.startswith("data:") for target in re.findall(r'(?:src|href)="([^"]*)"', text))


@pytest.mark.parametrize(("kind", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF"), ("png", b"\x89PNG")])
def test_figures_are_saved_for_papers(page, kind, start):
    for name in ("solution", "differences", "convergence"):
        assert (page.parent / "figures" / f"{name}.{kind}").read_bytes().startswith(start)


def browse(page, profile, *options):
    quiet = [
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    flags = ["--headless", "--disable-gpu", "--disable-quic", f"--user-data-dir={profile}", *quiet, *as_root]
    command = [BROWSER, *flags, *options, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_in_a_browser(page, stored, tmp_path):
    probed = tmp_path / "probed.html"
    text = page.read_text(encoding="utf-8").replace("style-src", "script-src 'unsafe-inline'; style-src")
    probed.write_text(text + PROBE, encoding="utf-8")
    dom = browse(probed, tmp_path / "profile", "--window-size=500,800", "--dump-dom")
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom)[1]))
    assert (seen["title"], seen["verdict"]) == (f"Confirmed: {TITLE}", stored.summary)
    assert seen["drawn"] == [True] * 3
    assert seen["overflow"] <= 0
    assert seen["fraction"][0] < seen["fraction"][1]

    browse(page, tmp_path / "profile", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 6


def test_a_notebook_gets_the_verdict_and_no_style_sheet(stored):
    view = dataclasses.replace(stored, case=stored.case | {"title": TITLE})._repr_html_()
    assert "Confirmed:" in view
    assert view.count("<img") == 2
    assert "<style" not in view
    assert "<script" not in view


def test_two_states_are_drawn_as_maps(tmp_path):
    sde = SDE([Brownian(sigma=1)] * 2, [[1, 0], [0, 1]], 1)
    case = Case(sde, "exp(-y1**2) * cos(y2)", steps=2, points=[[0, 0]])
    curves = crosscheck.solve(case, accuracy=1e-3, paraview=True, out=tmp_path).rothe.curves
    y1, y2 = np.meshgrid(*curves.axes, indexing="ij")
    assert curves.values[0] == pytest.approx((np.exp(-(y1**2)) * np.cos(y2)).ravel(), abs=1e-6)
    assert "y₂" in (tmp_path / "figures" / "solution.svg").read_text(encoding="utf-8")
    assert list((tmp_path / "paraview").iterdir())


def test_paraview_files_do_not_outlive_their_case(tmp_path):
    case = Case(SDE(Brownian(sigma=1), "1", 1), "cos(y)", steps=2, points=[0])
    crosscheck.solve(case, paraview=True, report=False, out=tmp_path)
    (tmp_path / "paraview" / "mine.pvsm").write_text("a saved view")
    crosscheck.solve(case, accuracy=1e-3, report=False, out=tmp_path)
    assert (tmp_path / "paraview" / "u_000002.vtr").is_file()
    crosscheck.solve(case.replace(steps=1), report=False, out=tmp_path, overwrite=True)
    assert [file.name for file in (tmp_path / "paraview").iterdir()] == ["mine.pvsm"]


def test_a_long_table_keeps_the_row_that_fails(wave, table, tmp_path):
    case = wave.replace(steps=20, points=np.linspace(0, 1, 25), tolerance=0.05)
    values = np.outer((40 / 41) ** np.arange(1, 21), np.cos(np.linspace(0, 1, 25)))
    values[6, 13] += 0.2
    result = crosscheck.run(case, against=table(case, values), spectral=False, out=tmp_path / "out")
    shown = row_table(result, 12)
    assert (len(shown.lines), shown.left_out) == (12, 488)
    assert [line[0] for line in shown.lines if line[-1] == "differs"] == ["7"]
    assert "100 more rows not shown" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("formula", "read"),
    [
        ("1 + 0.5*sin(y)", "1+0.5sin(y)"),
        ("1 - (y - 2)", "1−(y−2)"),
        ("(1 + y)*2*y", "(1+y)·2y"),
        ("y - -2*y", "y−(−2y)"),
        ("-y**2 + (-y)**3", "−y2+(−y)3"),
        ("2*(y <= 1e-7)", "2𝟙{y≤10−7}"),
        ("<Python function f>", "<Python function f>"),
    ],
)
def test_formulas_keep_their_brackets(stored, formula, read):
    stated = replace(stored, case=stored.case | {"payoff": {"f": formula}}).statement
    (_, payoff, *_) = Notation(stated, timed=False).definitions()
    assert "".join(ElementTree.fromstring(payoff).itertext()) == f"f(y)={read}"


def test_numbers_show_the_digits_that_count():
    assert [size(x) for x in (0, 0.01234, 0.00409, -3e-12, 2.5e6)] == [
        "0",
        "0.012",
        "4.1e-3",
        "-3.0e-12",
        "2.5e6",
    ]
    assert [to_precision(x, 3e-4) for x in (1.2345678, -1e-9)] == ["1.23457", "0.00000"]
