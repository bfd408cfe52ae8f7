"""The reference cases in tests/cases, and their true values.

The tables in expected.json (a row per step, a column per point) come from Fourier collocation, which
uses neither elements nor sampling, and are right to each case's `accuracy`. `rothe` is u_i, `chain`
the plain Euler-Poisson chain on one clock, `separate` that chain on a clock per driver, and `fixed`
E f(Y_{iT/n}). A price has its `limit` E f(Y_T) instead, and names its `source`.
"""

import json
from pathlib import Path

import numpy as np

from levysde import Beta, load_case

FOLDER = Path(__file__).parent / "cases"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
PRICES = [name for name, entry in EXPECTED.items() if "limit" in entry]
TABLES = [name for name in EXPECTED if name not in PRICES]


def path(name):
    return FOLDER / f"{name}.toml"


def case(name, **changes):
    return load_case(path(name)).replace(**changes)


def beta(lam, **changes):
    """The jumps of the main case, with that lambda on both sides."""
    up = {"c_up": 1.0, "alpha_up": 2.0, "beta_up": 1.5, "lambda_up": lam}
    return Beta(**up | {"c_down": 1.5, "alpha_down": 1.25, "beta_down": 2.0, "lambda_down": lam} | changes)


def values(name, law="rothe"):
    return np.array(EXPECTED[name][law])
