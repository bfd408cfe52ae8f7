"""Two or three states in a linear chain, of which at least one has no noise of its own."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import FAMILIES, WIENER, WITH_MOMENTS, random_driver
from crosscheck.audit.generated.equation import Wave, random_points
from crosscheck.audit.generated.model import Model
from crosscheck.audit.generated.quadrature import integral_to
from levysde.support.arrays import Array, Complex


def _chain(draw: Draws, states: int) -> tuple[list[str], Callable[[Array, Array], Array]]:
    """The drift M y, by which each state reverts and feeds the next, and the map (w, t) ↦ wᵀ exp(M t).

    The rates lie in ranges apart, so that M has well separated eigenvalues.
    """
    rates = [draw.uniform(*ends) for ends in ((1.2, 2.5), (0.5, 1), (0.1, 0.3))[-states:]]
    gains = [draw.uniform(0.4, 1) for _ in range(states - 1)]
    fed = (f"{gains[k - 1]}*y{k} - {rates[k]}*y{k + 1}" for k in range(1, states))
    values, modes = np.linalg.eig(np.diag(gains, -1) - np.diag(rates))

    def response(w: Array, t: Array) -> Array:
        return ((w @ modes * np.exp(t[..., None] * values)) @ np.linalg.inv(modes)).real

    return [f"-{rates[0]}*y1", *fed], response


def _langevin(draw: Draws, states: int, families: tuple[str, ...]) -> Model:
    """A wave, with any driver in the first state, no noise in the second, and a diffusion in any third.

    For dY = M Y dt + Σ c_j dX_j and r(t) = ωᵀ exp(M t),  E exp(iω·Y_t) = exp(i r(t) x - Σ ∫_0^t Ψ_j(r c_j)).
    """
    drift, response = _chain(draw, states)
    wave, points = Wave.random(draw, states), random_points(draw, states)
    drivers = [random_driver(draw, families), WIENER][: states - 1]
    columns = np.array([[1, 0], [0, 0], [0, draw.uniform(0.2, 0.6)]])[:states, : states - 1]

    def exponent(s: Array) -> Complex:
        r = response(wave.frequency, s) @ columns
        return np.sum([driver.exponent(r[..., j]) for j, driver in enumerate(drivers)], axis=0)

    def mean(t: Array) -> Array:
        angles = response(wave.frequency, t[:, 0]) @ points.T + wave.phase
        return np.exp(1j * angles - integral_to(t, exponent)).real

    coefficient, horizon = [[f"{entry:g}" for entry in row] for row in columns], draw.log_uniform(0.3, 1.5)
    return Model(drivers, coefficient, drift, f"cos({wave.angle})", horizon, points.tolist(), mean)


def _average(draw: Draws, states: int) -> Model:
    """A put on the last state, which has no noise and averages the others. They are correlated diffusions.

    That state is normal, with the mean m = r(t) x and the variance s² = ∫_0^t |r C|², for r(t) the last row
    of exp(M t) and the coefficient C. So the put is worth s (d Φ(d) + φ(d)) with d = (K - m)/s.
    """
    (drift, response), points = _chain(draw, states), random_points(draw, states)[:1]
    noise = np.array([[draw.uniform(0.5, 1), 0], [draw.uniform(-0.5, 0.5), draw.uniform(0.5, 1)], [0, 0]])
    noise = noise[[*range(states - 1), -1], : states - 1]
    strike, last = round(points[0, -1] + draw.uniform(-0.2, 0.2), 3), np.eye(states)[-1]

    def mean(t: Array) -> Array:
        spread = np.sqrt(integral_to(t, lambda s: ((response(last, s) @ noise) ** 2).sum(-1))) + 1e-100
        d = (strike - response(last, t[:, 0]) @ points.T) / spread
        return spread * (d * ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))

    drivers, payoff = [WIENER] * (states - 1), f"max({strike} - y{states}, 0)"
    return Model(
        drivers, noise.astype(str).tolist(), drift, payoff, draw.log_uniform(0.7, 2), points.tolist(), mean
    )


def plane_langevin(draw: Draws, steps: int) -> Model:
    """Langevin's equation: a velocity with any driver, and a place with no noise."""
    return _langevin(draw, 2, FAMILIES)


def plane_average(draw: Draws, steps: int) -> Model:
    """An Asian put on one diffusion."""
    return _average(draw, 2)


def cube_langevin(draw: Draws, steps: int) -> Model:
    """Langevin's equation with a driver that has moments, which feeds a third state."""
    return _langevin(draw, 3, WITH_MOMENTS)


def cube_average(draw: Draws, steps: int) -> Model:
    """An Asian put on two diffusions."""
    return _average(draw, 3)
