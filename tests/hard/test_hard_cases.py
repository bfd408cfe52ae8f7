"""Problems on which a solver can be wrong with a small error bar, each against its true value.

expected.json gives each value's `source` and `accuracy`. Monte Carlo gets 4.5 standard errors beyond its
stated bias: a false alarm for one row in 150,000, and so for under one seed in 500 over this file.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import montecarlo
import rothe
from levysde import load_case

FOLDER = Path(__file__).parent
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
OPEN = "local_martingale"  # its variance is infinite, and no domain is wide enough
LOOSE = {"seasonal": 1e-2, "narrow_window": 2e-2}  # Rothe's accuracy where a fine one takes long


def errors(name, case, rows, limit):
    """The distance of each part's values from the truth, beyond the truth's own error."""
    entry = EXPECTED[name]
    pairs = [(limit, entry["limit"])] if "limit" in entry else []
    if "rothe" in entry:
        pairs.append((rows, np.array(entry["rothe"])[np.array(case.reported_steps) - 1]))
    return [(part, np.abs(part.values - truth) - entry["accuracy"]) for part, truth in pairs]


@pytest.mark.parametrize("name", [pytest.param(k, marks=[pytest.mark.slow] * (k in LOOSE)) for k in EXPECTED])
def test_rothe(name):
    case = load_case(FOLDER / f"{name}.toml")
    size = np.abs(EXPECTED[name].get("limit") or EXPECTED[name]["rothe"]).max()
    solution = rothe.solve(case, accuracy=LOOSE.get(name, 1e-5 * size), threads=1)
    assert solution.reached == (name != OPEN), solution.notes
    for part, error in errors(name, case, solution, solution.limit):
        assert (error <= part.errors).all()


@pytest.mark.parametrize("name", EXPECTED)
def test_monte_carlo(name):
    """The band is a small part of the value, so that covering the truth means something."""
    case = load_case(FOLDER / f"{name}.toml")
    size = np.abs(EXPECTED[name].get("limit") or EXPECTED[name]["rothe"]).max()
    width = size * (0.15 if name == "default_tolerance" else 0.05)
    estimate = montecarlo.simulate(case, width=width, budget=1e7 if name == OPEN else 2e9, threads=1)
    for part, error in errors(name, case, estimate, estimate.limit):
        assert (error <= 4.5 * part.stderr + part.bias).all()
        assert (case.z * part.stderr + part.bias <= width).all() == (name != OPEN)
