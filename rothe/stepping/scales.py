"""What the evolution in time must follow on a mesh: how fast, how closely, and where."""

import math
from functools import lru_cache

import numpy as np

from levysde.analysis.reach import Reach, reach
from levysde.analysis.scales import usual_states
from levysde.model.problem import Query
from levysde.support.arrays import Array
from rothe.fem import Setting, Space
from rothe.fem.boundary import BoundaryClassification
from rothe.stepping.discretisation import Discretisation

_DAMPED = 25.0  # exp(-25) of a wave is below any accuracy that the elements reach
_RAREST = 1e-5  # rarer places count as much as this, lest the weights make a step far from normal
_FLAT = 1e-14  # of its axes: an ellipse is no flatter, lest rounding make it singular
_MANY_STEPS = 8  # t_n then has a standard deviation of a third of T
_CARRYING = 0.9  # the quantile of the paths' places whose frequency counts


def _timespan(setting: Setting) -> Query:
    """The query whose paths the limit's errors are weighed by. With many steps its own go hardly further."""
    query = setting.whole.query
    return query if query.steps >= _MANY_STEPS else query.until_horizon


def fastest_frequency(setting: Setting, space: Space, time: float) -> float:
    """The most radians in unit time of a wave that the mesh can carry, for that time, where paths go.

    It is velocity·k for the wave numbers k in an ellipse. An element of degree p resolves up to πp radians
    in a cell, and Brownian noise of covariance C leaves only waves with time·kᵀCk/2 below `_DAMPED`. A wave
    keeps its frequency as it travels, so the few narrow cells at a singularity do not count.

    Events at the rate λ that shift a wave by the angle θ add λ sin θ, and damp it at the rate λ(1 - cos θ).
    """
    y, velocities, noises, events = _motion(setting, tuple(space.box.ravel()))
    shortest = space.widths_at(y).T[..., None] / (np.pi * space.degree)  # 1/k, the unit of each state
    noise, identity = noises / shortest, np.eye(space.states)
    damping = (noise @ noise.mT * time / (2 * _DAMPED)).clip(-1e100, 1e100) * (1 + _FLAT * identity)
    ellipse = identity / space.states + damping  # without noise it holds the corners of the mesh's box
    rates = (velocities / shortest).clip(-1e100, 1e100)
    squares = np.abs((rates * np.linalg.solve(ellipse, rates)).sum(1)).max(1)
    carried = np.sqrt(np.sort(squares)[math.ceil(_CARRYING * (len(squares) - 1))])
    return float(carried + min(events, np.sqrt(2 * _DAMPED * events / time)))


@lru_cache(maxsize=2)
def _motion(setting: Setting, box: tuple[float, ...]) -> tuple[Array, Array, Array, float]:
    """Usual states in the box, the velocities and Brownian noises there with axes (sample, state, which),
    and the usual rate of events. The velocities are the mean one, and that between jumps."""
    dynamics = setting.query.dynamics
    y = usual_states(_timespan(setting)).clip(*np.reshape(box, (-1, 2)).T[:, :, None])
    parts = dynamics.coefficient_at, dynamics.drift_at
    a, drift = (np.nan_to_num(part(y, finite=False), posinf=0, neginf=0) for part in parts)
    mean = drift + np.einsum("kjp,j->kp", a, [driver.b for driver in dynamics.drivers])
    velocities = np.array([mean, BoundaryClassification(dynamics, y).velocity]).transpose(2, 1, 0)
    rates = [event.probe_rate(y) for event in dynamics.events]
    events = float(np.quantile(sum(rates), _CARRYING)) if rates else 0.0
    return y, velocities, a.transpose(2, 0, 1) * [driver.sigma for driver in dynamics.drivers], events


def _chance(box: Reach, discretisation: Discretisation) -> Array:
    """That paths get to each node. A hop may reach any site of a lattice, and its few are all followed."""
    axes = zip(discretisation.partition.nodes, discretisation.space.sites, strict=True)
    chances = [
        box.probability(k, x) if sites is None else np.ones(len(x)) for k, (x, sites) in enumerate(axes)
    ]
    return np.min(chances, axis=0)


def error_units(discretisation: Discretisation) -> Array:
    """The size of an error at each node that counts as 1: the solution's, and more where paths are rare."""
    box = reach(_timespan(discretisation.setting))
    return discretisation.envelope / np.maximum(_chance(box, discretisation), _RAREST)


def step_units(discretisation: Discretisation) -> Array:
    """The same for Rothe's steps. By the root of the chance, a path meets about two such units on average."""
    chance = _chance(discretisation.setting.reach, discretisation)
    return discretisation.envelope / np.sqrt(np.maximum(chance, _RAREST))


def occupation(discretisation: Discretisation) -> Array:
    """About the share of the paths' time that is spent nearest to each node."""
    partition, box = discretisation.partition, discretisation.setting.reach
    room = np.abs(partition.nodes.T[..., None] - discretisation.setting.query.claim.region).min(2) / box.scale
    chance = _chance(box, discretisation) * room.min(1).clip(0, 1)  # few paths are left near a barrier
    weights = chance * partition.apply_mass(np.ones(partition.size))
    return weights / partition.sum(weights.sum())


def starts_rough(setting: Setting) -> bool:
    """Whether u may be singular in time at the payoff, owing to a kink or a barrier."""
    return not setting.smooth or setting.query.claim.has_barrier


def carries_kink(setting: Setting) -> bool:
    """Whether the payoff has a kink across a state that only the drift moves, as an Asian option's has."""
    query = setting.query
    axes = filter(query.dynamics.only_drifts, range(query.states))
    return any(switch.reads(axis) for axis in axes for switch in query.claim.payoff.switches())
