"""Section 2.3: an SDE whose coefficient reads the driver's running supremum M."""

import numpy as np

from crosscheck.paper import coupling, judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import HOLDS, SHARP, PaperClaim, Plot, Study
from levysde import Beta, Brownian
from levysde.support.arrays import Array
from montecarlo.paths import ExtremumSDE, sample_paths
from montecarlo.paths.noise import summed

_FALLING = Beta(mean=0.2, sigma=0.4, c_up=0, c_down=30, alpha_down=3, beta_down=6, lambda_down=1.75)
_BROWNIAN = Brownian(mean=0.1, sigma=0.4)


def _azema_yor(x: Array, m: Array) -> Array:
    """∫ dX/(1 + M), for a driver without upward jumps."""
    return np.log1p(m) - (m - x) / (1 + m)


def _error_at_the_last_arrival(n: int, count: int, rng: np.random.Generator) -> Array:
    paths = sample_paths(ExtremumSDE(_FALLING, "1/(1 + m)", 1.0), 0, steps=n, paths=count, seed=rng)
    assert paths.extremum is not None
    return (paths.ends[0] - _azema_yor(paths.driver[0, -1], paths.extremum[-1])) ** 2


def _errors_at_the_horizon(n: int, count: int, rng: np.random.Generator) -> Array:
    exact = np.empty(count)

    def noise(times: Array, rng: np.random.Generator) -> Array:
        durations = np.diff(times, axis=0)
        variances = _BROWNIAN.sigma**2 * durations
        x = summed(_BROWNIAN.b * durations + np.sqrt(variances) * rng.standard_normal(durations.shape))
        m = np.maximum.accumulate(np.vstack([x[0], coupling.bridge_maxima(x[:-1], x[1:], variances, rng)]))
        horizon, squares = (np.argmax(times == 1, 0), np.arange(count)), (1 + m) ** -2
        variation = summed(variances * (squares[1:] + squares[:-1]) / 2)
        exact[:] = np.exp(_azema_yor(x[horizon], m[horizon]) - variation[horizon] / 2)
        return np.array([x, m])

    sde = ExtremumSDE(_BROWNIAN, "y/(1 + m)", 1.0)
    paths = sample_paths(sde, 1, steps=n, paths=count, at=1, noise=noise, seed=rng)
    return np.square([exact - paths.ends[0], exact - paths.interpolated[0, 0]])


def measure(lab: Lab) -> Study:
    n = models.doublings(16, 512)
    horizon = lab.means("brownian", _errors_at_the_horizon, n, 16_000)
    total, rest = horizon.series(0, "E|Y(T) − Ỹ(tₙ)|²"), horizon.series(1, "E|Y(T) − Ŷ(T)|²")
    arrival = lab.means("beta", _error_at_the_last_arrival, n, 10_000).series(0, "E|Y(tₙ) − Ỹ(tₙ)|²")
    return Study(
        "An SDE that reads the supremum",
        "The paper proposes these SDEs and proves no rate for them. Without upward jumps, Z = ∫ dX/(1 + M) "
        "is log(1 + M) − (M − X)/(1 + M), the formula of Azéma and Yor. For a Brownian driver, with M from "
        "its bridges, dY = Y dZ is exp(Z − ⟨Z⟩/2), where only ⟨Z⟩ needs a trapezoidal sum. For a beta-class "
        "driver the Wiener-Hopf pairs come without times, so Z is compared at tₙ; as that coefficient does "
        "not read y, the error falls faster than 1/n.",
        (
            PaperClaim(
                "Section 2.3, extended",
                "For a(y, M) = y/(1 + M), the rate 1/√n of Theorem 2.3 carries over.",
                SHARP,
                judging.rate(total, -0.5),
            ),
            PaperClaim(
                "Section 2.3, extended",
                "With Wiener-Hopf pairs and a = 1/(1 + M), the error at tₙ is O(1/n).",
                HOLDS,
                judging.rate(arrival, -1),
            ),
        ),
        (
            Plot(
                "Brownian driver, a = y/(1 + M)",
                "n",
                "mean square",
                (total, rest, total.guide("∝ 1/√n", n**-0.5), rest.guide("∝ 1/n", 1 / n)),
            ),
            Plot(
                "Beta-class driver, a = 1/(1 + M)",
                "n",
                "mean square",
                (arrival, arrival.guide("∝ 1/n", 1 / n), arrival.guide("∝ 1/(n√n)", n**-1.5)),
            ),
        ),
    )
