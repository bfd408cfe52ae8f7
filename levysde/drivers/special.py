"""Special functions in forms that stay accurate where the textbook ones cancel."""

from collections.abc import Callable

import numpy as np
from scipy.special import expm1, log1p

from levysde.support.arrays import Complex

_CIRCLE = np.exp(2j * np.pi * np.arange(56) / 56)  # at half the radius, aliasing is 2^-56
_SHIFT = 12  # from there on, six terms of Stirling's series reach rounding
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def without_cancellation(cumulant: Callable[[Complex], Complex], s: Complex, radius: float) -> Complex:
    """A function of order s² that is analytic for |s| < radius, from its Taylor series where s is small.

    Cauchy's formula gives the coefficients from values on a circle, where little cancels.
    """
    values = cumulant(np.append(s, radius / 2 * _CIRCLE))
    values, coefficients = values[: s.size], np.fft.fft(values[s.size :], norm="forward").real
    small = np.abs(s) < radius / 32
    x = s[small] / (radius / 2)
    values[small] = x * x * np.polyval(coefficients[16:1:-1], x)
    return values


def expm1_over(eps: float, x: Complex) -> Complex:
    """(exp(eps·x) - 1) / eps, continued to eps = 0."""
    return expm1(eps * x) / eps if eps else x


def gamma_ratio_slope(x: Complex, eps: float) -> Complex:
    """(Γ(x) / Γ(x + eps) - 1) / eps for Re x > 0 and |eps| ≤ 1, continued to eps = 0.

    Stirling's series gives it at x + 12, and the recurrence of Γ brings it back without a
    logarithm, so the zeros of 1/Γ(x + eps) are ordinary points.
    """
    far = x + _SHIFT
    log_ratio = log1p(eps / far) / eps if eps else 1 / far
    slope = (far + eps - 0.5) * log_ratio + np.log(far) - 1  # of log Γ, between far and far + eps
    for k, coefficient in enumerate(_STIRLING):
        power = -1 - 2 * k
        slope += coefficient * (1 / far) ** -power * expm1_over(eps, power * log_ratio)
    value = expm1_over(eps, -slope)
    for shift in reversed(range(_SHIFT)):
        value += (1 + eps * value) / (x + shift)
    return value
