"""A batch of the main case, with its reports, on two MPI ranks against one."""

import tempfile
from pathlib import Path

import crosscheck
from benchmarks.harness import MAIN_CASE
from benchmarks.parallel import seed_study, two_against_one

JOBS = 40


def run(quick: bool) -> None:
    jobs = 2 if quick else JOBS
    crosscheck.run(MAIN_CASE)  # fills the compile cache
    print(f"crosscheck batch: {MAIN_CASE.name} over {jobs} seeds, at a confidence of 99.9% for the study")
    with tempfile.TemporaryDirectory() as folder:
        study = seed_study(Path(folder), MAIN_CASE, jobs)
        words = ["batch", study, "--study-confidence", 0.999]
        two_against_one(words, 1 if quick else 3, lambda out: (out / "summary.csv").read_bytes())
