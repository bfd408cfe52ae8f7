"""A put under the models of Heston and Bates: the case, and its true price by a Fourier integral."""

import math
from typing import Any

import numpy as np
from scipy.integrate import quad

RATE, KAPPA, THETA, XI, RHO = 0.03, 2.0, 0.04, 0.25, -0.5
INTENSITY, JUMP_MEAN, JUMP_STD = 0.2, -0.5, 0.4
STRIKE, SPOTS, VARIANCE, HORIZON = 100, (90, 100, 110), 0.04, 0.5


def case_text(jumps: bool, discounted: bool = True) -> str:
    """A case file for the log-price and the variance, with eight steps and the limit.

    The first release knows no discount. Unless `discounted`, its factor goes into the payoff instead,
    which leaves the limit as it is.
    """
    root = "sqrt(max(y2, 0))"
    drivers = ['family = "brownian"\nsigma = 1.0'] * 2
    rows = [[root, "0"], [f"{RHO * XI}*{root}", f"{math.sqrt(1 - RHO**2) * XI}*{root}"]]
    if jumps:
        law = f"intensity = {INTENSITY}\njump_mean = {JUMP_MEAN}\njump_std = {JUMP_STD}"
        drivers.append(f'family = "merton"\ngrowth = 0.0\n{law}')
        rows = [[*rows[0], "1"], [*rows[1], "0"]]
    put = f"max({STRIKE} - {STRIKE}*exp(y1), 0)"
    payoff = f'f = "{put}"\ndiscount = {RATE}' if discounted else f'f = "{math.exp(-RATE * HORIZON)}*{put}"'
    tables = "".join(f"[[driver]]\n{driver}\n" for driver in drivers)
    return f"""{tables}
[sde]
coefficient = {rows}
drift = ["{RATE} - y2/2", "{KAPPA}*({THETA} - y2)"]
horizon = {HORIZON}

[payoff]
{payoff}

[check]
steps = 8
compare_at = [8]
limit = true
points = {[[math.log(spot / STRIKE), VARIANCE] for spot in SPOTS]}
"""


def _moment(s: complex, jumps: bool) -> Any:
    """E exp(s·X), for X = log(S_T/S_0) - rT. The Riccati equation is solved on the branch that decays."""
    damping = KAPPA - RHO * XI * s
    root = np.sqrt(damping**2 + XI**2 * (s - s * s))
    ratio, decay = (damping - root) / (damping + root), np.exp(-root * HORIZON)
    slope = (damping - root) / XI**2 * (1 - decay) / (1 - ratio * decay)
    level = ((damping - root) * HORIZON - 2 * np.log((1 - ratio * decay) / (1 - ratio))) / XI**2
    one, mean = (np.expm1(JUMP_MEAN * k + (JUMP_STD * k) ** 2 / 2) for k in (s, 1))
    return np.exp(KAPPA * THETA * level + VARIANCE * slope + jumps * INTENSITY * HORIZON * (one - s * mean))


def true_prices(jumps: bool) -> np.ndarray:
    """At the `SPOTS`, to 1e-10. The put is K - min(S_T, K), which is inverted along Re s = 1/2."""

    def price(spot: float) -> float:
        k = math.log(spot / STRIKE) + RATE * HORIZON

        def integrand(u: float) -> float:
            return (np.exp((0.5 + 1j * u) * k) * _moment(0.5 + 1j * u, jumps)).real / (u * u + 0.25)

        least = quad(integrand, 0, np.inf, epsabs=1e-12, epsrel=1e-12, limit=500)[0] / math.pi
        return STRIKE * math.exp(-RATE * HORIZON) * (1 - least)

    return np.array([price(spot) for spot in SPOTS])
