"""Problems with no closed form, each stated in two ways that must give the same values."""

import math
from dataclasses import replace

import numpy as np

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import (
    WIENER,
    random_driver,
    sped_up,
)
from crosscheck.audit.generated.model import Model, Twins, Units, substituted


def _without_closed_form(draw: Draws) -> Model:
    """A varying coefficient, a payoff between 0 and 1 with a kink or a step, and perhaps barriers."""
    depth, frequency, k = draw.uniform(0.1, 0.6), draw.uniform(0.5, 2), draw.log_uniform(0.2, 2)
    strike = draw.uniform(-0.5, 0.5)
    coefficient = draw.choice(f"1 + {depth}*sin({frequency}*y)", f"1 + {depth}*tanh({frequency}*y)")
    drift = draw.choice([], [f"-{k}*y"], [f"{k}*cos(y)"])
    payoff = draw.choice(f"min(max(y - {strike}, 0), 1)", f"exp(-abs(y - {strike}))", f"y < {strike}")
    lower, upper = draw.uniform(-2, -1), draw.uniform(1, 2)
    barriers = draw.choice((None, None), (None, None), (lower, None), (lower, upper))
    points, horizon = draw.several(lambda: draw.uniform(-0.8, 0.8)), draw.log_uniform(0.2, 2)
    return Model([random_driver(draw)], [[coefficient]], drift, payoff, horizon, points, None, *barriers)


def twin_units(draw: Draws, steps: int) -> Twins:
    """The same problem in other units of the state, of time and of the payoff."""
    model, units = _without_closed_form(draw), Units.random(draw)
    return Twins(model, units.of(model), units.payoff)


def twin_log(draw: Draws, steps: int) -> Twins:
    """A positive diffusion and its logarithm.

    If dY = Y b(Y) dt + Y a(Y) dW, then Z = log Y solves dZ = (b - a²/2)(e^Z) dt + a(e^Z) dW.
    The growth rate b is constant or logistic.
    """
    sigma, rate, strike = draw.uniform(0.15, 0.6), draw.log_uniform(0.3, 4), draw.uniform(0.8, 1.3)
    a = f"{sigma}*(1 + {draw.uniform(0.1, 1)}/(1 + y^2))"
    b = draw.choice(f"{draw.uniform(-0.2, 0.2)}", f"{rate}*(1 - y)")
    payoff = draw.choice(f"min(max(y, 0)/{strike}, 1)", f"exp(-abs(y - {strike}))", f"y < {strike}")
    lower, horizon = draw.choice(None, draw.uniform(0.3, 0.6)), draw.log_uniform(0.3, 4)
    points = draw.several(lambda: draw.uniform(0.7, 1.6))
    coefficient, drift, log_payoff = (substituted(f, "exp({})") for f in (a, f"{b} - ({a})^2/2", payoff))
    log_lower = None if lower is None else math.log(lower)
    return Twins(
        Model([WIENER], [[f"y*{a}"]], [f"y*({b})"], payoff, horizon, points, lower=lower),
        Model(
            [WIENER], [[coefficient]], [drift], log_payoff, horizon, np.log(points).tolist(), lower=log_lower
        ),
    )


def twin_split(draw: Draws, steps: int) -> Twins:
    """One driver, and two independent ones with the exponents pΨ and (1 - p)Ψ and the same coefficient."""
    model, p = _without_closed_form(draw), draw.uniform(0.1, 0.9)
    (driver,), ((a,),) = model.drivers, model.coefficient
    return Twins(
        model, replace(model, drivers=[sped_up(driver, p), sped_up(driver, 1 - p)], coefficient=[[a, a]])
    )


def twin_drift(draw: Draws, steps: int) -> Twins:
    """A driver whose mean is raised by c, with c times the coefficient taken off the drift."""
    model, c = _without_closed_form(draw), draw.uniform(-3, 3)
    (driver,), ((a,),) = model.drivers, model.coefficient
    drift = " + ".join([*model.drift, f"{-c}*({a})"])
    return Twins(model, replace(model, drivers=[replace(driver, mean=driver.b + c)], drift=[drift]))
