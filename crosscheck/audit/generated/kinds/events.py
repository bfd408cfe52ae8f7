"""Jumps whose rate or size grows with the state, and jumps of one size."""

import math

import numpy as np
from scipy.special import gammaln, ndtr, xlogy

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.drivers import WIENER
from crosscheck.audit.generated.linear import LinearSystem, solved
from crosscheck.audit.generated.marks import LAWS, random_mark
from crosscheck.audit.generated.model import Model
from crosscheck.audit.generated.schedule import Schedule, evaluated
from levysde import Jump, Merton
from levysde.support.arrays import Array

_LEAST_TAIL = 6.0  # of a Pareto mark, so that the square of the state has a variance
_MOST_JUMPS = 200  # in Poisson's sum. At 3 within the horizon, more come only at times of no weight


def self_exciting(draw: Draws, steps: int) -> Model:
    """A moment of a Hawkes intensity with any positive mark, which a second event cuts by a random share.

    The state reverts at the speed k to θ(t), has the noise σY dW, gains z at the rate r(t)(1 + bY), and at
    the rate λ loses the share uv, of two marks. The generator maps y^p to
    pk(θ - y) y^{p-1} + σ² p(p - 1) y^p/2 + r(1 + by) E[(y + z)^p - y^p] + λ E[(1 - uv)^p - 1] y^p.
    """
    schedule, k = Schedule.random(draw, draw.log_uniform(0.3, 3)), draw.log_uniform(0.5, 4)
    mark = random_mark(draw, tuple(law for law in LAWS if law != "normal"), _LEAST_TAIL)
    m1, m2 = mark.moment(1), mark.moment(2)
    b = rounded(draw.uniform(0.1, 0.4) * k / m1)  # so that an event has under one direct offspring
    sigma, cuts = draw.choice(0.0, rounded(0.3 * math.sqrt(k))), draw.choice(0.0, draw.log_uniform(0.3, 2))
    level, rate, factor = (schedule.factor(draw) for _ in range(3))
    discount, running = draw.choice("0", f"0.3*{factor}"), draw.choice("0", schedule.factor(draw))
    degree, points = draw.choice(1, 2), draw.several(lambda: draw.log_uniform(0.2, 3))
    low, high = draw.uniform(0.1, 0.5), draw.uniform(0.5, 0.9)
    cut1, cut2 = (low + high) / 4, (low**2 + high**2) / 6  # the moments of uv

    def matrix(t: Array) -> Array:
        theta, r, c = (evaluated(formula, t) for formula in (level, rate, discount))
        growth, zero = r * b * m1 - k, 0 * t
        rows = [
            [-c, k * theta + r * m1, r * m2],
            [zero, growth - cuts * cut1 - c, 2 * (k * theta + r * m1) + r * b * m2],
            [zero, zero, 2 * growth + sigma**2 + cuts * (cut2 - 2 * cut1) - c],
        ]
        return np.moveaxis(np.array(rows), -1, 0)

    system = LinearSystem(
        matrix,
        lambda t: np.outer(evaluated(running, t), [0, 1, 0]),
        np.eye(3)[degree],
        np.vander(points, 3, True),
    )
    shares = {"u": {"law": "uniform", "low": 0, "high": 1}, "v": {"law": "discrete", "values": [low, high]}}
    jumps = [Jump(f"{rate}*(1 + {b}*max(y, 0))", ["z"], {"z": mark.table})]
    return Model(
        [WIENER] if sigma else [],
        [[f"{sigma}*y"]] if sigma else [],
        [f"{k}*({level} - y)"],
        f"y^{degree}",
        schedule.horizon,
        points,
        jumps=[*jumps, Jump(f"{cuts}", ["-y*u*v"], shares)] if cuts else jumps,
        discount=None if discount == "0" else discount,
        running=None if running == "0" else f"{running}*y",
        exact=solved(lambda _: system, schedule, steps),
    )


def birth_death(draw: Draws, steps: int) -> Model:
    """A count that only events move: members arrive at the rate λ, and each leaves at the rate 1.

    Each of the first x is still there with the chance p = e^{-t}, and the newcomers are Poisson with the mean
    λ(1 - p). So E s^{Y_t} = (1 - p + ps)^x exp(λ(1 - p)(s - 1)).
    """
    arrivals, u = draw.log_uniform(0.5, 10), draw.log_uniform(0.05, 0.5)
    points, loss = draw.several(lambda: draw.choice(*range(9))), math.expm1(-u)

    def mean(t: Array) -> Array:
        return (1 + np.exp(-t) * loss) ** points * np.exp(-arrivals * np.expm1(-t) * loss)

    jumps = [Jump(f"{arrivals}", ["1"]), Jump("max(y, 0)", ["-1"])]
    return Model([], [], [], f"exp(-{u}*y)", draw.log_uniform(0.3, 3), points, mean, jumps=jumps)


def fixed_jumps(draw: Draws, steps: int) -> Model:
    """A discounted put or digital under Merton's driver with `jump_std = 0`, or under the same as an event.

    After j jumps of the size h, Y_t is normal with the mean x + μt + jh, and j is Poisson.
    """
    horizon, sigma, mu = draw.log_uniform(0.3, 2), draw.log_uniform(0.05, 0.4), draw.uniform(-0.2, 0.2)
    intensity, h = rounded(draw.log_uniform(0.2, 3) / horizon), draw.choice(-1, 1) * draw.uniform(0.05, 0.5)
    c, digital, points = draw.uniform(0, 0.2), draw.chance(0.5), draw.several(lambda: draw.uniform(-0.3, 0.3))
    j = np.arange(_MOST_JUMPS)[:, None, None]

    def mean(t: Array) -> Array:
        centre, spread = points + mu * t + j * h, sigma * np.sqrt(t)
        paid = ndtr(-centre / spread)
        if not digital:
            paid -= np.exp(centre + spread**2 / 2) * ndtr(-centre / spread - spread)
        return (np.exp(xlogy(j, intensity * t) - (intensity + c) * t - gammaln(j + 1)) * paid).sum(0)

    payoff = "y < 0" if digital else "max(1 - exp(y), 0)"
    if draw.chance(0.3):
        jumps = [Jump(f"{intensity}", [f"{h}"])]
        return Model(
            [WIENER], [[f"{sigma}"]], [f"{mu}"], payoff, horizon, points, mean, jumps=jumps, discount=f"{c}"
        )
    driver = Merton(mean=mu + intensity * h, sigma=sigma, intensity=intensity, jump_mean=h, jump_std=0)
    return Model([driver], [["1"]], [], payoff, horizon, points, mean, discount=f"{c}")
