"""Three states in a linear chain, of which at least one has no noise of its own."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.drivers import WIENER, WITH_MOMENTS, random_driver
from crosscheck.audit.generated.equation import Wave, random_points
from crosscheck.audit.generated.model import Model
from crosscheck.audit.generated.quadrature import integral_to
from levysde.support.arrays import Array, Complex


def _chain(draw: Draws) -> tuple[list[str], Callable[[Array, Array], Array]]:
    """The drift M y, by which each state reverts and feeds the next, and the map (w, t) ↦ wᵀ exp(M t).

    The rates lie in ranges apart, so that M has well separated eigenvalues.
    """
    rates = draw.uniform(1.2, 2.5), draw.uniform(0.5, 1), draw.uniform(0.1, 0.3)
    gains = draw.uniform(0.4, 1), draw.uniform(0.4, 1)
    fed = (f"{gains[k - 1]}*y{k} - {rates[k]}*y{k + 1}" for k in (1, 2))
    values, modes = np.linalg.eig(np.diag(gains, -1) - np.diag(rates))

    def response(w: Array, t: Array) -> Array:
        return ((w @ modes * np.exp(t[..., None] * values)) @ np.linalg.inv(modes)).real

    return [f"-{rates[0]}*y1", *fed], response


def cube_langevin(draw: Draws, steps: int) -> Model:
    """A wave, with any driver in the first state, no noise in the second, and a diffusion in the third.

    For dY = M Y dt + Σ c_j dX_j and r(t) = ωᵀ exp(M t),  E exp(iω·Y_t) = exp(i r(t) x - Σ ∫_0^t Ψ_j(r c_j)).
    """
    (drift, response), wave, points = _chain(draw), Wave.random(draw, 3), random_points(draw, 3)
    driver, sigma = random_driver(draw, WITH_MOMENTS), draw.uniform(0.2, 0.6)

    def exponent(s: Array) -> Complex:
        r = response(wave.frequency, s)
        return driver.exponent(r[..., 0]) + (sigma * r[..., 2]) ** 2 / 2

    def mean(t: Array) -> Array:
        angles = response(wave.frequency, t[:, 0]) @ points.T + wave.phase
        return np.exp(1j * angles - integral_to(t, exponent)).real

    coefficient, horizon = [["1", "0"], ["0", "0"], ["0", f"{sigma}"]], draw.log_uniform(0.3, 1.5)
    return Model([driver, WIENER], coefficient, drift, f"cos({wave.angle})", horizon, points.tolist(), mean)


def cube_average(draw: Draws, steps: int) -> Model:
    """A put on the last state, which has no noise and averages two correlated diffusions.

    That state is normal, with the mean m = r(t) x and the variance s² = ∫_0^t |r C|², for r(t) the last row
    of exp(M t) and the coefficient C. So the put is worth s (d Φ(d) + φ(d)) with d = (K - m)/s.
    """
    (drift, response), points = _chain(draw), random_points(draw, 3)[:1]
    noise = np.array([[draw.uniform(0.5, 1), 0], [draw.uniform(-0.5, 0.5), draw.uniform(0.5, 1)], [0, 0]])
    strike, last = round(points[0, 2] + draw.uniform(-0.2, 0.2), 3), np.eye(3)[2]

    def mean(t: Array) -> Array:
        spread = np.sqrt(integral_to(t, lambda s: ((response(last, s) @ noise) ** 2).sum(-1))) + 1e-100
        d = (strike - response(last, t[:, 0]) @ points.T) / spread
        return spread * (d * ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))

    coefficient, payoff = noise.astype(str).tolist(), f"max({strike} - y3, 0)"
    return Model([WIENER] * 2, coefficient, drift, payoff, draw.log_uniform(0.7, 2), points.tolist(), mean)
