"""From the gamma times to the fixed time T, for a chain whose steps cannot end at a given time.

At the rate N/T, arrival k comes at a Gamma(k) time. Seven arrivals around N are weighted so that, taken
together, their times have the moments of T itself up to the sixth. That extrapolates in N along one chain:
the terms in 1/N to 1/N³ of u_N - u(T) cancel, with far less noise than between chains of different N.

What is left is bounded by the fifth and sixth differences of the seven means. The factors on them cover a
kink of t -> E f(Y_t) at any place. Unless noise is known to blur the drift, they cover a jump too.
Anything faster, such as an oscillation or a narrow window, is smoothed away in all seven means alike. So
N is raised until the rule is seen to work along the flow of the drift.
"""

import math
from functools import cache

import numpy as np
from scipy.special import gammainc

from levysde.analysis.reach import reach
from levysde.model.problem import Query
from levysde.support.arrays import Array
from montecarlo.chain.level import Level, Observation
from montecarlo.engines.base import Engine

FEWEST_ARRIVALS = 64  # the earliest of the seven, six standard deviations back, is then still the 16th
MOST_ARRIVALS = 65536  # a pilot then takes about a tenth of the default budget
_FIFTH = np.array([-1, 4, -5, 0, 5, -4, 1]) / 2
_SIXTH = np.array([1, -6, 15, -20, 15, -6, 1])
# The spacing of the arrivals in standard deviations of t_N, which is wide so that the weights stay small,
# and the factors on the two differences. With these, a test finds a kink, or also a jump, covered anywhere.
_SMOOTH, _SHARP = (2.0, 0.07, 0.05), (1.5, 0.8, 0.1)
_DAMPED = 8.0  # a wave that the noise has damped by exp(-this) no longer counts
_MOST_TURN = 1.5  # radians, by which the drift may turn any other in a standard deviation of t_N
_FLOWS = 64  # paths that are carried along the flow; a window need only meet one of them
_CELLS = 32  # of a flow, in a standard deviation of t_N
_BEFORE, _AFTER, _SHIFTS = 7, 10, 2  # standard deviations: the gamma times' extent, and T's own in the cloud


def _waves(query: Query) -> tuple[Array, Array]:
    """For each driver, the length of the shortest wave that outlasts the horizon, and two velocities.

    They are those of the longest wave, and of the lasting wave that is carried fastest or slowest.
    """
    dynamics = query.dynamics
    blurs, velocities = np.zeros(len(dynamics.drivers)), np.zeros((2, len(dynamics.drivers)))
    for j, driver in enumerate(dynamics.drivers):
        theta = np.geomspace(1, 1e4, 57) / (driver.spread(dynamics.horizon) or 1.0)
        exponent = driver.exponent(theta)
        alive = np.flatnonzero(dynamics.horizon * exponent.real < _DAMPED)
        count = alive[-1] + 2 if len(alive) else 1
        blurs[j] = 1 / theta[count - 1] if count <= len(theta) else 0
        lasting = (-exponent.imag / theta)[:count]
        velocities[:, j] = lasting[0], lasting[np.argmax(np.abs(lasting - lasting[0]))]
    return blurs, velocities


def _push(query: Query, y: Array) -> Array:
    """The drift, with the mean motion of the events that come so often that they act like one."""
    push = query.dynamics.drift_at(y, finite=False)
    for event in query.dynamics.events:
        rates = event.probe_rate(y)
        push = push + (rates * query.horizon > _DAMPED) * rates * (event.rough_moves(y) @ event.rough_rule[1])
    return push


def is_smooth_in_time(query: Query, arrivals: int) -> bool:
    """Whether, by the time T, noise has smoothed out all that the drift could carry past too fast."""
    dynamics, y = query.dynamics, np.hstack([query.starts[:, :50], reach(query).samples(0.3, 100)])
    blurs, velocities = _waves(query)
    speeds = np.abs(velocities).max(0)
    gains = (
        np.nan_to_num(dynamics.coefficient_at(y, finite=False)).transpose(2, 0, 1)
        / reach(query).scale[:, None]
    )
    pushes = np.nan_to_num(_push(query, y)).T / reach(query).scale
    speed = np.linalg.norm(np.abs(gains) @ speeds + np.abs(pushes), axis=1)
    blur = np.linalg.svd(gains * blurs, compute_uv=False)[:, -1] * (len(dynamics.drivers) >= dynamics.states)
    return bool((speed * dynamics.horizon / math.sqrt(arrivals) < _MOST_TURN * blur).all())


@cache
def limit_observation(arrivals: int, smooth: bool) -> Observation:
    """Output 0 estimates E f(Y_T), and the other four are the corners between which it lies."""
    spacing, fifth, sixth = _SMOOTH if smooth else _SHARP
    offsets = round(spacing * math.sqrt(arrivals)) * np.arange(-3, 4)
    # Weights w_k give the moments of T when Σ w_k z^k = z^N·exp(N(1 - 1/z - log z)) up to (z - 1)^6.
    # So the moments of k - N are those of a law with the cumulants 0, -N, N, -N, ...
    moments = [1]
    for order in range(1, 7):
        terms = (
            math.comb(order - 1, j - 1) * (-1) ** (j - 1) * moments[order - j] for j in range(2, order + 1)
        )
        moments.append(arrivals * sum(terms))
    unit = float(offsets[-1])
    value = np.linalg.solve(np.vander(offsets / unit, increasing=True).T, moments / unit ** np.arange(7))
    corners = [value + a * _FIFTH + b * _SIXTH for a in (-fifth, fifth) for b in (-sixth, sixth)]
    return Observation(arrivals, tuple((arrivals + offsets).tolist()), np.column_stack([value, *corners]))


def _payoff_along_flow(query: Query, y: Array, duration: float, count: int) -> Array:
    """What is paid in all after each of `count` midpoint steps without noise, with axes (path, step)."""
    dynamics, velocities = query.dynamics, np.repeat(_waves(query)[1].T, y.shape[1], axis=1)

    def velocity(y: Array) -> Array:
        moves = (dynamics.coefficient_at(y, finite=False) * velocities).sum(1) + _push(query, y)
        return np.nan_to_num(moves, posinf=0, neginf=0)

    states = [np.tile(y, 2)]
    with np.errstate(all="ignore"):
        for _ in range(count - 1):
            states.append(states[-1] + duration * velocity(states[-1] + duration / 2 * velocity(states[-1])))
    flows = np.stack(states, axis=2)
    claim, alive = query.claim, np.logical_and.accumulate(query.claim.inside(flows), axis=1)
    values, rates, earnings = (
        np.nan_to_num(part, posinf=0, neginf=0)
        for part in (
            claim.value(flows, finite=False),
            *(f(*flows) if f else 0 for f in (claim.discount, claim.running)),
        )
    )
    factors = np.exp(-duration * (rates * alive).cumsum(1).clip(-100 / duration))
    totals = factors * values + duration * (factors * earnings * alive).cumsum(1)
    return np.take_along_axis(totals, np.minimum(np.arange(count), alive.sum(1, keepdims=True)), 1)


def unresolved_motion(engine: Engine, observation: Observation) -> float:
    """How far the corners of a limit miss the payoff, on the worst of a few flows of the drift."""
    assert observation.weights is not None
    query, arrivals = engine.query, observation.arrivals
    deviation = 1 / math.sqrt(arrivals)  # of t_N, in horizons
    first = max(round(arrivals * (1 - (_BEFORE + _SHIFTS) * deviation)), 1)
    (registers,) = engine.ends(Level(Observation(arrivals, (first,)), 1, False), _FLOWS)
    alive = (registers[query.states : query.states + 1] != 0).all(0)
    y = registers[: query.states, alive][:, :: max(int(alive.sum()) // _FLOWS, 1)]
    cells = np.arange(-_BEFORE * _CELLS, _AFTER * _CELLS + 1)
    fences = np.concatenate([[0], 1 + (cells[:-1] + 0.5) * deviation / _CELLS, [np.inf]])
    corners = observation.weights[:, 1:].T @ np.diff(
        gammainc(np.array(observation.steps)[:, None], arrivals * fences)
    )
    values = _payoff_along_flow(
        query, y, query.horizon * deviation / _CELLS, len(cells) + 2 * _SHIFTS * _CELLS
    )
    windows = np.lib.stride_tricks.sliding_window_view(values, len(cells), axis=1)
    estimates, truth = windows @ corners.T, windows[..., _BEFORE * _CELLS]
    return float(np.maximum(estimates.min(2) - truth, truth - estimates.max(2)).max(initial=0))
