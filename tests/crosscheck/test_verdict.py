import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crosscheck import judge
from crosscheck.judging.verdict import monte_carlo_width


def judged(distance, band, **changes):
    sides = {"rothe": distance, "montecarlo": 0, "rothe_error": band, "stderr": 0, "bias": 0}
    return judge(**sides | {"z": 3, "tolerance": 1} | changes)


@pytest.mark.parametrize(
    ("distance", "band", "status"),
    [
        (0.5, 0.5, "within"),
        (0.75, 0.125, "within"),
        (0.75, 0.5, "differs"),
        (-0.75, 0.5, "differs"),
        (0.75, 0.75, "undecided"),
        (0, 1.5, "undecided"),
        (5, np.inf, "undecided"),
        (np.nan, 0, "undecided"),
        (np.inf, 0, "undecided"),
        (0, np.nan, "undecided"),
        (1.5, -1, "undecided"),
    ],
)
def test_a_row(distance, band, status):
    assert judged(distance, band).statuses == [status]


def test_the_band_adds_all_three_errors():
    assert judged(0, 1, stderr=10, bias=100).band == 131


@pytest.mark.parametrize(
    ("distances", "bands", "verdict"),
    [([0, 0], [0.5, 0.5], "confirmed"), ([0, 0], [0.5, 2], "inconclusive"), ([0, 2], [2, 1], "refuted")],
)
def test_the_worst_row_decides(distances, bands, verdict):
    assert judged(distances, bands).verdict == verdict


def test_no_rows_confirm_nothing():
    assert judged([], []).verdict == "inconclusive"


@pytest.mark.parametrize("distance", [0, 100])
def test_without_a_variance_nothing_is_decided(distance):
    assert judged(distance, 0.1, finite_variance=False).verdict == "inconclusive"


@settings(derandomize=True, deadline=None)
@given(st.floats(0, 0.37), st.floats(-0.999, 0.999), st.floats(-0.999, 0.999), st.floats(1.5, 10))
def test_the_width_asked_for_always_decides(error, noise, slip, offset):
    """As long as each side keeps to its band."""
    width = monte_carlo_width(1, [0, error])
    sampled = {"montecarlo": noise * width, "bias": width * (1 - 1e-9)}
    assert judged(slip * error, error, **sampled).verdict == "confirmed"
    assert judged(offset, error, **sampled).verdict == "refuted"


def test_a_hopeless_row_does_not_cost_paths():
    assert monte_carlo_width(1, [0.1, 7]) == 1 / 2 - 26 / 256  # 0.1 is counted in whole 256ths
