"""A plain finite-difference solver for a Merton put, as a careful user would write it.

Central differences on an even grid in the log-price with the strike on a node, the jumps by FFT, and
the second-order implicit-explicit midpoint scheme, started by small Euler steps to damp the kink.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import lapack

from levysde.support.arrays import Array


def merton_put(cells: int, steps: int, rate: float, sigma: float, intensity: float, jump_std: float) -> float:
    """The price at spot = strike = 100, one year out, with jumps of mean 0. `cells` lie on each side."""
    x, h = np.linspace(-1.5, 1.5, 2 * cells + 1, retstep=True)
    reach = int(6 * jump_std / h)
    wide = h * np.arange(-cells - reach, cells + reach + 1)
    kernel = np.exp(-((h * np.arange(-reach, reach + 1) / jump_std) ** 2) / 2)
    size = next_fast_len(len(wide) + len(kernel), real=True)
    spectrum = rfft(intensity * kernel / kernel.sum(), size)
    drift = rate - sigma**2 / 2 - intensity * np.expm1(jump_std**2 / 2)
    below, above = sigma**2 / (2 * h**2) - drift / (2 * h), sigma**2 / (2 * h**2) + drift / (2 * h)
    centre = -below - above - rate - intensity

    def far(t: float) -> Array:
        return np.maximum(100 * np.exp(-rate * t) - 100 * np.exp(wide), 0)

    def jumps(u: Array, t: float) -> Array:
        padded = far(t)
        padded[reach:-reach] = u
        return irfft(rfft(padded, size) * spectrum, size)[2 * reach : 2 * reach + len(x)]

    def factor(dt: float) -> list[Array]:
        lower, upper = np.full(len(x) - 1, -dt * below), np.full(len(x) - 1, -dt * above)
        diagonal = np.full(len(x), 1 - dt * centre)
        diagonal[[0, -1]], upper[0], lower[-1] = 1, 0, 0
        return lapack.dgttrf(lower, diagonal, upper)[:-1]

    def implicit(factors: list[Array], load: Array, t: float) -> Array:
        load[[0, -1]] = far(t)[[reach, -reach - 1]]
        return lapack.dgttrs(*factors, load)[0]

    dt, u, history = 1 / steps, far(0)[reach:-reach], []
    small = factor(dt / 8)
    for k in range(24):
        u = implicit(small, u + dt / 8 * jumps(u, k * dt / 8), (k + 1) * dt / 8)
        history.append(u)
    earlier, whole = history[15], factor(dt)
    for k in range(3, steps):
        local = centre * earlier + below * np.roll(earlier, 1) + above * np.roll(earlier, -1)
        earlier, u = u, implicit(whole, earlier + dt * local + 2 * dt * jumps(u, k * dt), (k + 1) * dt)
    return float(u[cells])
