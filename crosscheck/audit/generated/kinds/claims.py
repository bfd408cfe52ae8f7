"""A discount, a running term and a rebate, on processes for which the rest is known."""

import math
from dataclasses import replace

import numpy as np

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.drivers import WITH_MOMENTS, cumulants, random_driver
from crosscheck.audit.generated.kinds.degenerate import cir_killed
from crosscheck.audit.generated.kinds.passage import brownian_passage, exponential_claims
from crosscheck.audit.generated.model import Mean, Model
from crosscheck.audit.generated.quadrature import integral_to
from levysde import Jump, Kou
from levysde.support.arrays import Array

_LARGEST_TILT = 0.3  # of the driver in a bond's exponent: far inside every strip, and leaves a fourth moment


def _accrued(mean: Mean, t: Array) -> Array:
    """∫_0^t mean(s) ds."""
    return integral_to(t[:, 0], lambda s: mean(s.reshape(-1, 1)).reshape(*s.shape, -1))


def short_rate(draw: Draws, steps: int) -> Model:
    """A bond, perhaps with a coupon, under a short rate of either sign with any driver that has moments.

    For dY = k(θ - Y) dt + a dX,  E exp(-∫_0^t Y ds) = exp(-xB(t) + ∫_0^t κ(-aB) - kθB ds)  with
    B(t) = (1 - e^{-kt})/k.
    """
    driver, k, level = random_driver(draw, WITH_MOMENTS), draw.log_uniform(0.5, 4), draw.uniform(0.2, 0.6)
    a = rounded(k * _LARGEST_TILT / max(1, math.sqrt(cumulants(driver, 2)[1])))
    coupon, points = draw.choice(0.0, draw.uniform(0.1, 1)), draw.several(lambda: draw.uniform(-0.3, 1))

    def duration(t: Array) -> Array:
        return -np.expm1(-k * t) / k

    def bond(t: Array) -> Array:
        exponent = integral_to(t, lambda s: driver.cumulant(-a * duration(s)).real - k * level * duration(s))
        return np.exp(exponent - duration(t) * points)

    def mean(t: Array) -> Array:
        return bond(t) + coupon * _accrued(bond, t) if coupon else bond(t)

    model = Model([driver], [[f"{a}"]], [f"{k}*({level} - y)"], "1", draw.log_uniform(0.3, 2), points, mean)
    return replace(model, discount="y", running=f"{coupon}" if coupon else None)


def _paid_until_stopped(draw: Draws, survival: Model, rebate: str, mean_rebate: float) -> Model:
    """The model with constants f, c and g, and a rebate whose mean H does not depend on when it is paid.

    From the chance S of survival, with I = ∫_0^t e^{-cs} S ds, the value is
    f e^{-ct} S + gI + H(1 - e^{-ct} S - cI).
    """
    c = draw.choice(0.0, rounded(draw.uniform(-0.15, 1) / survival.horizon))
    g, f = draw.choice(0.0, rounded(draw.uniform(0.3, 2) / survival.horizon)), draw.choice(0, 1)
    f = f if g or mean_rebate else 1

    def alive(t: Array) -> Array:
        assert survival.mean
        return np.exp(-c * t) * survival.mean(t)

    def mean(t: Array) -> Array:
        return mean_rebate + (f - mean_rebate) * alive(t) + (g - c * mean_rebate) * _accrued(alive, t)

    discount, running = (f"{number}" if number else None for number in (c, g))
    return replace(survival, payoff=f"{f}", mean=mean, discount=discount, running=running, rebate=rebate)


def exit_time(draw: Draws, steps: int) -> Model:
    """A discounted annuity until a diffusion is stopped, where its noise may die, and a constant rebate."""
    kind = draw.choice(brownian_passage, brownian_passage, cir_killed)
    while (survival := kind(draw, steps)).payoff != "1":
        continue
    rebate = draw.choice(0.0, draw.uniform(-1, 2))
    return _paid_until_stopped(draw, survival, f"{rebate}", rebate)


def deficit_at_ruin(draw: Draws, steps: int) -> Model:
    """A penalty on the deficit at ruin, with exponential claims that are an event or a driver.

    Claims have no memory, so the deficit is exponential with the mean 1, whenever ruin comes.
    """
    survival, level = exponential_claims(draw, steps), draw.uniform(0.3, 2)
    (claims,) = survival.drivers
    assert isinstance(claims, Kou)
    if draw.chance(0.7):
        jump = Jump(f"{claims.intensity}", ["-z"], {"z": {"law": "exponential", "mean": 1}})
        survival = replace(survival, drivers=[], coefficient=[], drift=["1"], jumps=[jump])
    penalty = draw.choice(
        ("-y", 1.0),
        (f"y < -{level}", math.exp(-level)),
        (f"min(-y, {level})", -math.expm1(-level)),
        (f"exp({level}*y)", 1 / (1 + level)),
    )
    return _paid_until_stopped(draw, survival, *penalty)
