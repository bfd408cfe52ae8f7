"""What the samplers' measured distance from q/(q + Ψ) can do to a mean."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from levysde import Driver
from levysde.analysis.reach import reach
from levysde.analysis.scales import payoff_range
from levysde.model.problem import Query
from levysde.support.arrays import Array, Complex
from montecarlo.chain.level import Level, Observation, at_horizon
from montecarlo.chain.scheme import Scheme

_JUMP_CONTENT = 0.5  # of a jump in an octave; twice the log(2)/π of its Fourier transform
_NEGLIGIBLE = 0.25  # of the band, as for the bias of the steps
_MOST_TUNINGS = 4  # each draws four times the jumps; a tuning that gains under a third is the last


def _roughness(query: Query, driver: int, lengths: Array) -> Array:
    """How much of the payoff lives at each length of the driver's move: its largest third difference.

    The 400 samples see a kink only at lengths over a hundredth of their range, four of their spacings.
    """
    y = reach(query).samples(0.01, 400)
    gains = np.array([one.dynamics.noises[driver].probe(y) for one in query.snapshots]).clip(-1e100, 1e100)
    direction, whole = gains[np.abs(gains).sum((1, 2)).argmax()][:, None, None], payoff_range(query, 1e-3)
    with np.errstate(all="ignore"):
        shifted = y[:, None, None] + np.outer([-1.5, -0.5, 0.5, 1.5], lengths)[..., None] * direction
        parts = [query.snapshots[0].claim.value(shifted, finite=False)]
        for function, unit in ((query.claim.running, 1.0), (query.claim.discount, whole)):
            parts += [
                unit * query.horizon * function(*shifted, t=t) for t in query.calendar.extremes if function
            ]
        third = np.abs(np.einsum("s,fslp->flp", [-1, 3, -3, 1], parts)).sum(0)
    sizes = np.minimum(np.nan_to_num(third, nan=0, posinf=whole).max(1), whole)
    if (
        query.claim.has_barrier
        or any(f.switches() for f in query.claim.functions)
        or not query.problem.all_formulas
    ):
        # The samples straddle a kink or a jump only at long lengths, so assume a jump at the short ones.
        resolved = lengths * np.abs(direction).max() > np.ptp(y, axis=1).max() / 100
        sizes = np.where(resolved, sizes, _JUMP_CONTENT * (sizes[resolved][-1] if resolved.any() else whole))
    return sizes


def _law_errors(
    scheme: Scheme, observation: Observation, driver: Driver, theta: Array, drawn: Complex, slope: float = 0
) -> Array:
    """At each frequency, the error in the law of X at the readings, if each row of `drawn` stands for Ψ.

    With φ = q/(q + Ψ), an error δΨ changes φ^i by i φ^(i+1) δΨ/q, and i|φ|^(i-1) ≤ min(n, 1/(1 - |φ|)).
    """
    horizon, exponent = scheme.query.horizon, driver.exponent(theta)
    rate, gap = observation.arrivals / horizon, np.abs(drawn - exponent).max(0)
    if observation.fixed:  # the error in exp(-TΨ) is that in TΨ times its size
        relative = np.minimum(np.nan_to_num(gap * horizon, nan=1), 2)
        over_steps = np.exp(-np.minimum(np.real(drawn).min(0), exponent.real).clip(0) * horizon)
    else:
        step = np.abs(rate / (rate + exponent - 1j * theta * slope))
        relative = np.minimum(np.nan_to_num(gap * step / rate, nan=1), 1)
        over_steps = step * np.minimum(observation.steps[-1], 1 / np.maximum(1 - step, 1e-300))
    if scheme.kills:  # the extremes feel short scales that the end point averages out
        over_steps += np.minimum(1, 1 / (theta * (driver.spread(horizon) or 1.0)))
    return relative * over_steps


def sampler_bias(scheme: Scheme, levels: list[Level], content: float | None = None) -> float:
    """A sum over octaves of frequency: the error in the law, times the payoff's content there.

    If what is averaged is not the payoff, it is given that `content` in every octave. Readings at uniform
    times, and a claim that reads the state all along, then count as one at an exponential time, whose density
    is at least 1/e of theirs.
    """
    query, observation, total = scheme.query, levels[0].observation, 0.0
    all_along = content is not None or any(f.constant is None for f in query.claim.functions[1:])
    spread_out = observation.fixed and all_along
    observation = Observation(1, (1,)) if spread_out else observation
    for j in range(len(query.dynamics.drivers)):
        samplers = [scheme.samplers_of(level)[j] for level in levels]
        theta = samplers[0].frequencies()
        with np.errstate(all="ignore"):
            drawn = np.array([sampler.rate * (1 / sampler.characteristic(theta) - 1) for sampler in samplers])
        errors = _law_errors(scheme, observation, samplers[0].driver, theta, drawn, scheme.slopes.get(j, 0))
        total += float(
            errors @ _roughness(query, j, 1 / theta) if content is None else errors.sum() * content
        )
    return total * (math.e if spread_out else 1)


def exponent_bias(scheme: Scheme, level: Level, exponents: Sequence[Callable[[Array], Complex]]) -> float:
    """As `sampler_bias`, for processes with these exponents in place of the drivers."""
    total = 0.0
    for j, (driver, exponent) in enumerate(zip(scheme.query.dynamics.drivers, exponents, strict=True)):
        theta = scheme.samplers_of(level)[j].frequencies()
        errors = _law_errors(scheme, level.observation, driver, theta, exponent(theta)[None])
        total += float(errors @ _roughness(scheme.query, j, 1 / theta))
    return total


def tuned(scheme: Scheme, target: float) -> Scheme:
    """The scheme with samplers that are fine enough for a band of that width, as far as finer ones help."""
    query = scheme.query
    observations = [Observation(query.steps, query.reported_steps or (query.steps,))]
    observations += [at_horizon(query)] if query.limit and query.timed else []  # a table may stand in

    def bias_of(scheme: Scheme) -> float:
        return max(sampler_bias(scheme, [Level(observation, 1, False)]) for observation in observations)

    bias = bias_of(scheme)
    for _ in range(_MOST_TUNINGS):
        if bias <= _NEGLIGIBLE * target:
            break
        finer = replace(scheme, tuning_horizon=scheme.tuning_horizon / 4)
        if (less := bias_of(finer)) > bias / 1.5:
            break
        scheme, bias = finer, less
    return scheme
