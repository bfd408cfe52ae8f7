"""Mistakes in the discount, the running term, the rebate, time, jump events, barriers and the limit."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crosscheck.audit.cases import BELL, KOU
from crosscheck.audit.fault import Fault, in_monte_carlo, in_rothe
from crosscheck.audit.sides import sampled, solved
from crosscheck.judging.sides import MONTE_CARLO, TABLE, Side
from levysde import SDE, Brownian, Case, Jump, Merton

_case = partial(Case, steps=4, points=[0.2], tolerance=0.005)
_WIENER = Brownian(sigma=1)
_SIZE = {"law": "exponential", "mean": 0.5}
_COIN = {"law": "discrete", "values": [0, 1]}  # it has the same mean
_LOWER, _UPPER = -0.8, 1.0
_DATE = 0.37  # between two steps' ends

_DISCOUNTED = _case(SDE(KOU, "1", 1), BELL, discount="0.6 + 0.5*sin(2*y)", running="0.5*cos(y)")
_REBATED = _case(SDE(KOU, "1", 1), BELL, lower=_LOWER, upper=_UPPER, discount="0.5", rebate="tanh(y^2)")
_TIMED = _case(SDE(_WIENER, f"where(t < {_DATE}, 1.2, 0.3)", 1, drift="-3*t*y"), BELL, limit=True)
_EVENT = Jump("2 + 1.5*tanh(y)", "(1 + 0.8*tanh(y))*(z - 2*w)", {"z": _COIN, "w": _COIN})
_EVENTS = _case(SDE(_WIENER, "0.3", 1, jumps=_EVENT), BELL)
_ONE_SIZE = _case(SDE(Merton(sigma=0.3, intensity=1, jump_mean=0.8, jump_std=0), "1", 1), BELL)
_LIMIT = _case(SDE(KOU, "1", 1), BELL, steps=None)
_PLANE = SDE([_WIENER] * 2, [["0.5", "0"], ["0", "1"]], 1)
_in_plane = partial(_case, points=[[0, 0]], tolerance=0.02)
_JOINT = _in_plane(replace(_PLANE, jumps=(Jump("2", ["z", "z"], {"z": _SIZE}),)), "cos(y1 - y2)")
_STRIP = _in_plane(_PLANE, "1", lower=[-math.inf, -1])


def _restated(case: Case, pattern: str, text: str) -> Case:
    """The case with a part of its drift and of its one coefficient replaced."""
    ((a,),), (drift,) = case.sde.coefficient, case.sde.drift or ()
    coefficient, velocity = (re.sub(pattern, text, function.text) for function in (a, drift))
    return case.replace(sde=SDE(case.sde.drivers, coefficient, case.sde.horizon, velocity))


def _with_sde(case: Case, **changes: Any) -> Case:
    return case.replace(sde=replace(case.sde, **changes))


def _event_with(case: Case, old: str, new: str, key: str = "move") -> Case:
    """The case with a part of its event's rate or move replaced."""
    return _with_sde(case, jumps=[replace(_EVENT, **{key: getattr(_EVENT, key).replace(old, new)})])


def _discount_at_start(case: Case) -> Case:
    assert case.discount
    return case.replace(discount=case.discount(*case.starts).item())


def _undiscounted(key: str, case: Case) -> Side:
    """The value of what is paid under that key with no discount, plus that of the rest with it."""
    alone = sampled(case.replace(payoff="0", discount=None, seed=case.seed ^ 1))
    rest = sampled(case.replace(**{key: None}))
    stderr = np.hypot(alone.stderr, rest.stderr)
    return Side(rest.name, alone.values + rest.values, alone.error + rest.error, stderr, {})


def _no_overshoot(case: Case) -> Case:
    assert case.rebate
    return case.replace(rebate=case.rebate.text.replace("y", f"min(max(y, {_LOWER}), {_UPPER})"))


def _compensated(case: Case) -> Case:
    """A drift takes off the rate times the mean move, as it does for a driver's jumps."""
    mean_move = re.sub("[zw]", str(_SIZE["mean"]), str(_EVENT.move))
    return _with_sde(case, drift=f"-({_EVENT.rate})*{mean_move}")


def _no_atom(case: Case) -> Case:
    """Jumps of one size have no density, so a quadrature of the density finds none."""
    (driver,) = case.sde.drivers
    return _with_sde(case, drivers=Brownian(mean=driver.b, sigma=driver.sigma))


def _apart(case: Case) -> Case:
    (joint,) = case.sde.jumps
    return _with_sde(case, jumps=[replace(joint, move=move) for move in (["z", "0"], ["0", "z"])])


def _iterate_for_limit(case: Case) -> Side:
    return solved(case.replace(steps=4, compare_at=[4], limit=False))


def _time_read_as(formula: str) -> Callable[[Case], Case]:
    return lambda case: _restated(case, r"\bt\b", f"({formula})")


TERM_FAULTS = {
    "no_discount": in_rothe(
        "the discount is left out", _DISCOUNTED, lambda case: case.replace(discount=None)
    ),
    "discount_at_start": in_monte_carlo("the discount is read at the start", _DISCOUNTED, _discount_at_start),
    "no_running": in_rothe(
        "the running term is left out", _DISCOUNTED, lambda case: case.replace(running=None)
    ),
    "undiscounted_running": Fault(
        "the running term is not discounted", MONTE_CARLO, _DISCOUNTED, partial(_undiscounted, "running")
    ),
    "no_overshoot": in_rothe("the rebate ignores the overshoot", _REBATED, _no_overshoot),
    "undiscounted_rebate": Fault(
        "the rebate is not discounted", MONTE_CARLO, _REBATED, partial(_undiscounted, "rebate")
    ),
    "time_backwards": in_rothe("time runs backwards", _TIMED, _time_read_as("1 - t")),
    "time_at_end": in_rothe("time is read at the end of a step", _TIMED, _time_read_as("t + 1/8")),
    "date_on_grid": in_monte_carlo(
        "a date is moved to the nearest step's end", _TIMED, lambda case: _restated(case, f"{_DATE}", "0.25")
    ),
    "compensated_event": in_rothe("an event is compensated", _EVENTS, _compensated),
    "frozen_rate": in_monte_carlo(
        "an event's rate is read at the start", _EVENTS, lambda case: _event_with(case, "y", "0.2", "rate")
    ),
    "frozen_move": in_rothe(
        "an event's move is read at the start", _EVENTS, lambda case: _event_with(case, "y", "0.2")
    ),
    "shared_mark": in_monte_carlo(
        "two marks share one draw", _EVENTS, lambda case: _event_with(case, "w", "z")
    ),
    "mean_mark": in_rothe(
        "a mark is replaced by its mean", _EVENTS, lambda case: _event_with(case, "w", "0.5")
    ),
    "no_atom": in_rothe("jumps of one size are lost", _ONE_SIZE, _no_atom),
    "iterate_for_limit": Fault("the fourth iterate stands for the limit", TABLE, _LIMIT, _iterate_for_limit),
    "independent_jumps": in_monte_carlo("joint jumps are made independent", _JOINT, _apart),
    "wrong_state": in_monte_carlo(
        "the barrier is on the wrong state", _STRIP, lambda case: case.replace(lower=[-1, -math.inf])
    ),
}
