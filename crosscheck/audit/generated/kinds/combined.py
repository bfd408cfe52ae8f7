"""Problems made from those of other kinds: on another clock, side by side, or with no steps."""

import math
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import WIENER
from crosscheck.audit.generated.kinds import (
    affine,
    claims,
    degenerate,
    events,
    oscillation,
    passage,
    transformed,
)
from crosscheck.audit.generated.model import Exact, Model, substituted
from crosscheck.audit.generated.quadrature import at_gamma_times
from crosscheck.audit.generated.schedule import Schedule, evaluated, reading_times
from levysde import Jump
from levysde.support.arrays import Array

_MOST_ARRIVALS = 400  # each succeeds with a chance of 1/4 or more, and 16 successes need more in under 1e-28
_GAUSS_NODES = 24  # exact to rounding for a factor, which makes at most two turns


def _on_clock(model: Model, speed: str) -> Model:
    """The model whose A - c and g are multiplied by the formula. Its drivers are Brownian."""

    def faster(formula: str) -> str:
        return f"{speed}*({formula})"

    noises = [*zip(model.drivers, *model.coefficient, strict=True)]
    drift = " + ".join([*model.drift, *(f"{driver.b}*({a})" for driver, a in noises if driver.b)])
    return replace(
        model,
        drivers=[WIENER] * len(noises),
        coefficient=[[f"{driver.sigma}*sqrt({speed})*({a})" for driver, a in noises]] if noises else [],
        drift=[faster(drift)] if drift else [],
        jumps=[Jump(faster(str(jump.rate)), jump.move, jump.marks) for jump in model.jumps],
        discount=model.discount and faster(model.discount),
        running=model.running and faster(model.running),
        mean=None,
    )


def clock(draw: Draws, steps: int) -> Model:
    """A problem with kinks, barriers or events, all of whose terms share one term structure k(t).

    The limit is the old problem's at the time ∫ k dt. Step i lasts k_i times as long as it did, which is
    a geometric number of the shortest steps. So the iterates are mixtures of those at one faster rate.
    """
    kinds = passage.brownian_passage, transformed.transformed_ou, claims.exit_time, claims.deficit_at_ruin
    kind = draw.choice(*kinds, events.fixed_jumps)
    model = kind(draw, steps)
    while any(driver.family != "brownian" for driver in model.drivers):
        model = kind(draw, steps)
    assert model.mean
    schedule = Schedule.random(draw, model.horizon, timed=1)
    speed = schedule.factor(draw)
    speeds = evaluated(speed, reading_times(model.horizon, steps))

    rate, counts = steps / model.horizon / speeds.min(), np.arange(1, _MOST_ARRIVALS + 1)
    chances, mixtures = np.eye(_MOST_ARRIVALS + 1)[0], []
    for p in speeds.min() / speeds:
        chances = lfilter([0, p], [1, p - 1], chances)
        mixtures.append(chances[1:])
    iterates, change = at_gamma_times(model.mean, rate, counts, model.time_scale, np.array(mixtures))

    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    elapsed = sum(
        (end - start) / 2 * weights @ evaluated(speed, start + (end - start) * (1 + nodes) / 2)
        for start, end in schedule.periods
    )
    exact = Exact(iterates, model.mean(np.array([[elapsed]]))[0], change)
    return replace(_on_clock(model, speed), exact=exact)


def _product(models: list[Model]) -> Model:
    """Independent states with one driver each, whose means multiply at a fixed time."""
    count = min(len(model.points) for model in models)
    named = [(f"y{k + 1}", model) for k, model in enumerate(models)]

    def mean(t: Array) -> Array:
        return np.prod([model.mean(t)[:, :count] for model in models if model.mean], axis=0)

    return Model(
        [driver for model in models for driver in model.drivers],
        [[substituted(m.coefficient[0][0], y) if m is other else "0" for other in models] for y, m in named],
        [substituted(model.drift[0], y) if model.drift else "0" for y, model in named],
        "*".join(f"({substituted(model.payoff, y)})" for y, model in named),
        min(model.horizon for model in models),
        [*zip(*(model.points for model in models), strict=False)],
        mean,
        lower=[-math.inf if model.lower is None else model.lower for model in models],
        upper=[math.inf if model.upper is None else model.upper for model in models],
    )


def box(draw: Draws, steps: int) -> Model:
    """Two independent states with barriers on either or both."""
    other = draw.choice(passage.brownian_passage, passage.brownian_passage, transformed.transformed_ou)
    return _product([passage.brownian_passage(draw, steps), other(draw, steps)][:: draw.choice(1, -1)])


def cube_box(draw: Draws, steps: int) -> Model:
    """Three independent states: one between barriers, one with any driver, and one on [0, 1]."""
    models = [kind(draw, steps) for kind in (passage.brownian_passage, affine.levy_ou, affine.jacobi)]
    first = draw.choice(0, 1, 2)
    return _product(models[first:] + models[:first])


def limit_alone(draw: Draws, steps: int) -> Model:
    """A problem of the first series in one state, with no steps."""
    model = draw.choice(
        *(affine.levy_ou, affine.cir, affine.jacobi, affine.stochastic_exponential),
        *(transformed.transformed_ou, transformed.three_halves, oscillation.phase, oscillation.window),
        *(passage.brownian_passage, passage.exponential_claims, degenerate.cir_killed),
    )(draw, steps)
    assert model.mean
    return replace(model, exact=Exact(None, model.mean(np.array([[model.horizon]]))[0]))
