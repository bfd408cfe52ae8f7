"""Section 2.3: the Wiener-Hopf factorisation, and the sign of b in the exponent of section 2.1."""

from collections.abc import Callable
from functools import partial

import numpy as np

from crosscheck.paper import coupling, judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import FAILS, HOLDS, PaperClaim, Plot, Series, Study
from levysde import Driver, Kou
from levysde.support.arrays import Array, Complex
from montecarlo import resolvent

_RATE = 2.0
_THETA = np.linspace(0.5, 6, 12)
_KOU = Kou(mean=0.2, sigma=0.4, intensity=3, p_up=0.5, rate_up=4, rate_down=3)
_PATHS = 100_000


def _from_roots(driver: Driver, count: int, rng: np.random.Generator) -> Array:
    """The supremum, and the independent infimum that the library adds to it."""
    return resolvent(driver, _RATE, extremes=True).draw(count, rng)[1:]


def _from_paths(count: int, rng: np.random.Generator) -> Array:
    """The supremum S of the Kou process up to e(q), and X - S, from its jumps and Brownian bridges."""
    left = rng.exponential(1 / _RATE, count)
    x, high = np.zeros((2, count))
    while len(going := np.flatnonzero(left)):
        leg = np.minimum(rng.exponential(1 / _KOU.intensity, len(going)), left[going])
        end = x[going] + rng.normal(_KOU.path_drift * leg, _KOU.sigma * np.sqrt(leg))
        high[going] = np.maximum(high[going], coupling.bridge_maxima(x[going], end, _KOU.sigma**2 * leg, rng))
        left[going] -= leg
        scales = np.where(
            rng.random(len(going)) < _KOU.p_up, 1 / np.array(_KOU.rate_up), -1 / np.array(_KOU.rate_down)
        )
        x[going] = end + (left[going] > 0) * scales * rng.standard_exponential(len(going))
    return np.array([high, x - high])


def _characteristics(
    lab: Lab, label: str, draw: Callable[[int, np.random.Generator], Array]
) -> tuple[Array, Array]:
    """E exp(iθV) and its stderr, with axes (real or imaginary, V, θ), for V = S, I, S + I and S - I."""

    def waves(_: int, count: int, rng: np.random.Generator) -> Array:
        high, low = draw(count, rng)
        angles = np.array([high, low, high + low, high - low])[:, None] * _THETA[:, None]
        return np.array([np.cos(angles), np.sin(angles)]).reshape(-1, count)

    means = lab.means(label, waves, [8 * len(_THETA)], _PATHS)
    return means.values.reshape(2, 4, -1), means.stderr.reshape(2, 4, -1)


def _resolvent(psi: Complex) -> Array:
    value = _RATE / (_RATE + psi)
    return np.array([value.real, value.imag])


def measure(lab: Lab) -> Study:
    walked, walked_error = _characteristics(lab, "paths", _from_paths)
    rooted, rooted_error = _characteristics(lab, "kou", partial(_from_roots, _KOU))
    beta, beta_error = (
        part[:, 2] for part in _characteristics(lab, "beta", partial(_from_roots, models.BETA))
    )
    exact = _resolvent(models.BETA.exponent(_THETA))
    printed = _resolvent(_KOU.exponent(_THETA) + 2j * _KOU.b * _THETA)
    test = partial(judging.identity, within=0.05)
    factors = judging.together(
        test(walked - rooted, np.hypot(walked_error, rooted_error), what="Kou, largest difference"),
        test(beta - exact, beta_error, what="beta class, largest difference"),
    )
    sign = test(walked[:, 2] - printed, walked_error[:, 2], what="largest difference")

    def sampled(label: str, values: Array, errors: Array) -> Series:
        return Series.of(label, "sampled", _THETA, values, errors)

    kou = [
        sampled(f"{name}, from {source}", values[0, k], errors[0, k])
        for k, name in enumerate(("supremum", "infimum"))
        for source, values, errors in (("paths", walked, walked_error), ("roots", rooted, rooted_error))
    ]
    sums = [sampled(part, beta[k], beta_error[k]) for k, part in enumerate(("real part", "imaginary part"))]
    signs = (
        sampled("Kou paths with E X₁ = b", walked[1, 2], walked_error[1, 2]),
        Series.of("Ψ with +ibθ, as printed", "formula", _THETA, printed[1]),
        Series.of("Ψ with −ibθ", "formula", _THETA, _resolvent(_KOU.exponent(_THETA))[1]),
    )
    return Study(
        "The Wiener-Hopf factorisation",
        "At q = 2, the supremum S of a Kou process and X − S are drawn from its jumps and Brownian bridges, "
        "without any roots. They are compared with the library's independent supremum and infimum, through "
        "the characteristic functions of each, of their sum and of their difference. For the beta-class "
        "driver of the example beta_sine, the sum of the library's two factors is compared with q/(q + Ψ).",
        (
            PaperClaim(
                "Section 2.3",
                "X at e(q) is the sum of its supremum and an independent copy of its infimum.",
                HOLDS,
                factors,
            ),
            PaperClaim(
                "Section 2.1",
                "The exponent of a process with the drift +bt has the term +ibθ.",
                FAILS,
                sign,
            ),
        ),
        (
            Plot("The factors of a Kou process", "θ", "E cos(θ · factor)", tuple(kou), ""),
            Plot(
                "The sum of the beta-class factors",
                "θ",
                "characteristic function",
                (*sums, *(Series.of("q/(q + Ψ)", "formula", _THETA, part) for part in exact)),
                "",
            ),
            Plot("The sign of b", "θ", "E sin(θX)", signs, ""),
        ),
    )
