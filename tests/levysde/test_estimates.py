"""The cheap parts of the a-priori analysis: roots, sketches and single leaps."""

import numpy as np
import pytest

from levysde import SDE, Brownian, Case, Jump, Stable
from levysde.analysis.reach import reach
from levysde.analysis.sketch import sketch
from levysde.formula.expression import Expression
from levysde.formula.kinks import sign_changes


@pytest.mark.parametrize(
    ("text", "roots"),
    [
        ("100 - 100*exp(y)", [0]),
        ("sqrt(max(y - 0.1, 0))", [0.1]),
        ("(y > 0.7) - 0.5", [0.7]),
        ("1/(y + 0.3)", [-0.3]),
        ("(y - 1e-9)**3", [1e-9]),
        ("cos(y)", [-np.pi / 2, np.pi / 2]),
        ("log(y + 1)", [0]),
    ],
)
def test_a_change_of_sign_is_found_to_rounding(text, roots):
    found = sign_changes(Expression(text), np.linspace(-2.01, 2.2, 23), 0.0)
    assert np.sort(found) == pytest.approx(roots, rel=1e-15, abs=1e-19)


def test_a_formula_knows_which_states_it_reads():
    formula = Expression("y1*exp(y3) + 1", 3)
    assert [formula.reads(k) for k in range(3)] == [True, False, True]


@pytest.mark.parametrize("pull", [0, 2, 100])
def test_a_sketch_has_the_spread_of_a_gentle_or_a_stiff_reverting_process(pull):
    """Of 64 normal values, the sample's deviation is off by 40% with a chance below 1e-5."""
    sde = SDE(Brownian(sigma=1), 1, 1, drift=f"-{pull}*y" if pull else None)
    exact = np.sqrt(-np.expm1(-2 * pull) / (2 * pull)) if pull else 1
    assert sketch(Case(sde, "y", points=[0]).query)[0, -1].std() == pytest.approx(exact, rel=0.4)


@pytest.mark.parametrize(
    ("move", "rate", "landing"), [("1 - 2*y", 1, 1), ("5 - y", 1, 5), ("-3 - y", 0.02, -3)]
)
def test_the_reach_includes_the_place_to_which_a_regime_flips_or_a_state_is_reset(move, rate, landing):
    query = Case(SDE(horizon=1, jumps=[Jump(rate=rate, move=move)]), "y", points=[0]).query
    assert reach(query).probability(0, np.array(landing)) > -np.expm1(-rate) / 3
    assert np.abs(reach(query).box(1e-9)).max() < 1.5 * abs(landing)


def test_a_moment_between_two_sizes_is_not_lost_beside_a_tail_without_a_mean():
    """The density is c z^-1.5, so the moment from 1 to 9 is 2c(3 - 1)."""
    side = Stable(alpha=0.5).sides[0]
    assert side.moment(1, 1.0, 9.0) == pytest.approx(4 * side.density(np.ones(1))[0], rel=1e-12)
