"""The spectral reference on discounts, running terms, jump events and time, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

from crosscheck.spectral import NotConverged, limit, reference
from levysde import SDE, Brownian, Case, Jump, Kou, Merton, Stable

X = np.array([0.0, 0.7])
NORMAL = {"law": "normal", "mean": 0.1, "std": 0.5}


def case(sde, payoff="cos(y)", **keys):
    return Case(sde, payoff, **{"steps": 4, "points": X, "tolerance": 0.01} | keys)


def covers(found, truth, below):
    assert found.values.shape == np.shape(truth)
    assert (np.abs(found.values - truth) <= found.errors).all()
    assert found.errors.max() <= below


@pytest.mark.parametrize("one", ["1", "1 + 1e-30*sin(y)"], ids=["diagonal", "dense"])
def test_a_discount_and_a_running_term(one):
    """The modes cos y and sin 2y decay at the rates 1/2 + c and 2 + c."""
    given = case(SDE(Brownian(sigma=1), one, 1), discount=0.3, running="sin(2*y)")
    i = np.arange(1, 5)[:, None]
    table = (4 / 4.8) ** i * np.cos(X) + (1 - (4 / 6.3) ** i) / 2.3 * np.sin(2 * X)
    covers(reference(given), table, 1e-6)
    covers(limit(given), np.exp(-0.8) * np.cos(X) + (1 - np.exp(-2.3)) / 2.3 * np.sin(2 * X), 1e-6)


def test_the_limit_alone_of_a_bond():
    """With the short rate W, ∫W is normal with the variance T³/3."""
    bond = case(SDE(Brownian(sigma=0.5), 1, 1), "1", discount="y", steps=None)
    covers(limit(bond), np.exp(-X + 0.25 / 6), 1e-6)
    assert reference(bond).values.shape == (0, 2)


@pytest.mark.parametrize(
    "one",
    [
        pytest.param("1", id="diagonal", marks=pytest.mark.slow),
        pytest.param("(1 + 1e-30*sin(y))", id="dense"),
    ],
)
def test_functions_of_the_time(one):
    """cos y is multiplied by exp(-∫a²/2), and step i by 1/(1 + a(t_i)²/2q)."""
    sde = SDE(Brownian(sigma=1), f"{one}*where(t < 0.3, 0.5, 1 + t)", 1)
    timed = case(sde, running="t*cos(y)", compare_at=[2, 4])

    def decay(t):
        return (0.5 if t < 0.3 else 1 + t) ** 2 / 2

    u = [1.0]
    for t in (7 / 8, 5 / 8, 3 / 8, 1 / 8):
        u.append((u[-1] + t / 4) / (1 + decay(t) / 4))
    covers(reference(timed), np.outer(u[2::2], np.cos(X)), 1e-6)

    def left(t):
        return np.exp(-(0.125 * min(t, 0.3) + ((1 + max(t, 0.3)) ** 3 - 1.3**3) / 6))

    earned = integrate.quad(lambda t: t * left(t), 0, 1, points=[0.3])[0]
    covers(limit(timed), (left(1) + earned) * np.cos(X), 1e-4)


@pytest.mark.parametrize(
    ("law", "character"),
    [
        (NORMAL, np.exp(0.1j - 0.125)),
        ({"law": "gamma", "shape": 0.5, "scale": 0.4}, (1 - 0.4j) ** -0.5),
        ({"law": "discrete", "values": [-1, 0.5], "weights": [1, 3]}, (np.exp(-1j) + 3 * np.exp(0.5j)) / 4),
        (stats.laplace(scale=0.3), 1 / 1.09),
    ],
)
def test_events_with_each_kind_of_mark(law, character):
    events = case(SDE(jumps=Jump(2, "z", {"z": law}), drift=0.3, horizon=1))
    covers(limit(events), np.exp(1j * X + 0.3j + 2 * (character - 1)).real, 1e-4)


def test_an_event_whose_move_reads_the_state():
    """Each event halves the state and adds a mark: cos y becomes a mixture of cos(y/2^n + phase)."""
    sde = SDE(jumps=Jump(1.5, "z - y/2", {"z": NORMAL}), horizon=1)
    k = 0.5 ** np.arange(40)
    marks = np.cumprod(np.append(1, np.exp(0.1j * k - 0.125 * k**2)))[:-1]
    truth = (np.exp(1j * np.outer(X, k)) @ (stats.poisson.pmf(np.arange(40), 1.5) * marks)).real
    covers(limit(case(sde), accuracy=1e-4), truth, 1e-4)


@pytest.mark.slow
def test_two_marks_move_two_states():
    jump = Jump(1, ["z + w", "w"], {"z": NORMAL, "w": {"law": "uniform", "low": -1, "high": 1}})
    plane = case(SDE(jumps=jump, horizon=1), "cos(y1 + y2)", points=[[0, 0.2]])
    covers(limit(plane), np.exp([0.2j + np.exp(0.1j - 0.125) * np.sin(2) / 2 - 1]).real, 1e-3)


def test_a_call_under_events_is_that_under_the_same_driver():
    kou = Kou(sigma=0.2, intensity=2, p_up=1, rate_up=5, rate_down=5, mean=2 / 5)
    up = Jump(2, "z", {"z": {"law": "exponential", "mean": 0.2}})
    by_driver, by_event = (
        limit(case(sde, "max(exp(y) - 1, 0)"))
        for sde in (SDE(kou, 1, 1), SDE(Brownian(sigma=0.2), 1, 1, jumps=up))
    )
    assert (np.abs(by_driver.values - by_event.values) <= by_driver.errors + by_event.errors).all()
    assert by_event.errors.max() < 1e-5


def test_a_discount_that_only_far_jumps_feel_is_not_lost():
    far = case(SDE(Stable(alpha=1), 1, 1), "1", discount="5*(abs(y) > 300)", tolerance=1e-4, steps=None)
    with pytest.raises(NotConverged, match="reach too far"):
        limit(far, effort=0.5)


@pytest.mark.parametrize(
    ("sde", "keys", "law", "reason"),
    [
        (SDE(Brownian(sigma=1), 1, 1), {"discount": 1}, "chain", "plain chain has no"),
        (SDE(Merton(intensity=1, jump_mean=1, jump_std=0), 1, 1), {}, "separate", "plain chain has no"),
        (SDE(Brownian(sigma=1), "1 + t", 1), {"compare_at": [2]}, "fixed", "only at the horizon"),
        (SDE(jumps=Jump(1, "a + b + c", dict.fromkeys("abc", NORMAL)), horizon=1), {}, "rothe", "two marks"),
        (SDE(Brownian(sigma=1), 1, 1), {"upper": 2, "rebate": 1}, "rothe", "barrier"),
    ],
)
def test_what_it_cannot_treat_is_declined(sde, keys, law, reason):
    with pytest.raises(NotConverged, match=reason):
        reference(case(sde, **keys), law)
