"""What the benchmarks of single solves share: a timed solve held against the truth, and the release."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.harness import ROOT, measure, one_core

CASES = ROOT / "tests" / "cases"
_RELEASE = "6338a2a"


class Solve(NamedTuple):
    """CPU seconds from reading the case to the error estimate, and the largest true and estimated errors."""

    seconds: float
    megabytes: float
    unknowns: int
    error: float
    estimate: float

    @property
    def columns(self) -> tuple[str, str, str]:
        return f"{self.unknowns:,}", f"{self.error:.1e}", f"{self.estimate:.1e}"


COLUMNS = "unknowns", "true error", "estimate"


def first_release(folder: Path) -> bool:
    """Unpack it from git's history into the folder, if that history is there."""
    archive = subprocess.run(["git", "archive", _RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode == 0:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return archive.returncode == 0


def solve(file: Path, accuracy: float, truth: ArrayLike, source: Path = ROOT) -> Solve:
    """The truth is that of the limit, or else of the rows. This tree must reach the accuracy and cover it."""
    script, warm_up = ROOT / "benchmarks" / "fresh.py", CASES / "plane_two_clocks.toml"
    command = [sys.executable, "-P", *map(str, (script, file, accuracy, warm_up))]
    with one_core():
        usage = measure(command, {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""})
    seconds, unknowns, reached, values, estimates = json.loads(usage.output)
    errors = np.abs(values - np.ravel(truth))
    assert source != ROOT or (reached and (errors <= estimates).all()), (file.name, errors, estimates)
    return Solve(seconds, usage.megabytes, unknowns, errors.max(), max(estimates))
