"""For a = 1 the error of Theorem 2.3 has a closed form, which falls no faster than 1/√n."""

import numpy as np
from scipy.special import gammaln

from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import SHARP, PaperClaim, Plot, Series, Study
from levysde import SDE, Kou
from levysde.support.arrays import Array
from montecarlo.paths import sample_paths

_HORIZON = 2.0
_DRIVER = Kou(mean=0.5, sigma=0.5, intensity=4, p_up=0.5, rate_up=5, rate_down=5)
_VARIANCE = 0.5**2 + 4 * 2 / 5**2


def mean_time_error(n: Array, horizon: float) -> Array:
    """E|T - t_n| = 2T n^(n-1) e^(-n) / Γ(n)."""
    return 2 * horizon * np.exp((n - 1) * np.log(n) - n - gammaln(n))


def _errors(n: int, count: int, rng: np.random.Generator) -> Array:
    paths = sample_paths(SDE(_DRIVER, 1, _HORIZON), 0, steps=n, paths=count, at=_HORIZON, seed=rng)
    return (paths.driver_at[0, 0] - paths.ends[0]) ** 2


def _formula(n: Array) -> Series:
    error = _VARIANCE * mean_time_error(n, _HORIZON) + (_DRIVER.b * _HORIZON) ** 2 / n
    return Series.of("Var(X₁) E|T − tₙ| + b²T²/n", "formula", n, error)


def measure(lab: Lab) -> Study:
    n = models.doublings(1, 128)
    sampled = lab.means("errors", _errors, n, 60_000).series(0, "sampled")
    tail = judging.rate(_formula(models.doublings(256, 16384)), -0.5, "slope of the formula from n = 256")
    return Study(
        "The rate cannot be improved",
        "With a = 1 the error is X(T) − X(tₙ), and E|T − tₙ| = 2T nⁿ⁻¹e⁻ⁿ/Γ(n) ~ T√(2/(πn)). It is sampled "
        "for a Kou driver with b = 0.5 and Var X₁ = 0.57, up to T = 2.",
        (
            PaperClaim(
                "Theorem 2.3",
                "For a = 1 the error is Var(X₁) E|T − tₙ| + b²T²/n, of order 1/√n.",
                SHARP,
                judging.together(tail, judging.agreement([sampled], [_formula(n)], within=0.15)),
            ),
        ),
        (Plot("The error for a = 1", "n", "E|X(T) − X(tₙ)|²", (sampled, _formula(n))),),
    )
