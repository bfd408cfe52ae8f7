"""Each demo runs, and asserts its own result."""

import re
import runpy
from pathlib import Path

import pytest

import rothe

ROOT = Path(__file__).parents[2]
DEMOS = sorted(ROOT.glob("demos/*.py"))

if fault := rothe.backends()["dolfinx"]:
    pytest.skip(f"DOLFINx cannot be used: {fault}", allow_module_level=True)


@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_the_demo_runs(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(demo))
    assert (tmp_path / f"{demo.stem}.png").is_file()


def test_the_manuals_examples_run():
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/fenics.md").read_text("utf-8"), re.S)), {}
    )
