"""Numbers that a change of structure must leave alone.

pinned.json holds this program's own output, so it shows that nothing moved, not that anything is right.
The fingerprints name stored results, and may never change. After a deliberate change of a method, write
the rest anew with `./dev python tests/pinned/test_pinned.py`.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import montecarlo
import rothe
from levysde import load_case

TESTS = Path(__file__).parents[1]
FILE = Path(__file__).with_name("pinned.json")
HARD = ("bessel", "jacobi", "kou_two_barriers", "logistic", "zero_cir", "zero_digital", "turns_six")
PATHS = {
    path.stem: path
    for path in [*sorted(TESTS.glob("cases/*.toml")), *(TESTS / f"hard/{n}.toml" for n in HARD)]
}


def tallies(case):
    estimate = montecarlo.simulate(case.replace(paths=4096), width=1e6, threads=1)
    levels = [level for means in (estimate, estimate.limit) if means for level in means.levels]
    return [[level.refinement, level.paths, level.mean, level.variance] for level in levels]


def solution(case):
    found = rothe.solve(case, accuracy=case.tolerance / (1000 if case.sde.states == 1 else 1), threads=1)
    return [found.unknowns, *found.values[-1].tolist(), *(found.limit.values.tolist() if found.limit else [])]


@pytest.fixture(scope="module")
def pinned():
    return json.loads(FILE.read_text())


@pytest.mark.parametrize("name", PATHS)
def test_nothing_has_moved(pinned, name):
    """The tolerances allow for another compiler's fused products, and for the other back end."""
    case = load_case(PATHS[name])
    assert case.fingerprint() == pinned[name]["fingerprint"]
    np.testing.assert_allclose(tallies(case), pinned[name]["tallies"], rtol=1e-7, atol=1e-13)
    np.testing.assert_allclose(solution(case), pinned[name]["rothe"], rtol=1e-8, atol=1e-8)


if __name__ == "__main__":
    cases = {name: load_case(path) for name, path in PATHS.items()}
    entries = {
        name: {"fingerprint": case.fingerprint(), "tallies": tallies(case), "rothe": solution(case)}
        for name, case in cases.items()
    }
    FILE.write_text(
        "{\n" + ",\n".join(f' "{name}": {json.dumps(e)}' for name, e in entries.items()) + "\n}\n"
    )
