"""A Merton put to 2e-5: Rothe beside QuantLib's Bates engine and plain finite differences.

Spot and strike 100, rate 0.05, sigma 0.2, intensity 0.8, jumps N(0, 0.15²), one year. Each peer gets the
cheapest grid of its series from which on it is within the target, which only the known price can tell.
Rothe analyses a new case each time, chooses its own mesh and estimates its own error.
Error against time goes to results/put.png.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from statistics import median
from typing import Any

from scipy.special import ndtr

import rothe
from benchmarks.differences import merton_put
from benchmarks.harness import ROOT, Contender, compare, installed, one_core, race, table
from levysde import SDE, Case, Merton

RATE, SIGMA, INTENSITY, JUMP_STD = 0.05, 0.2, 0.8, 0.15
TARGET = 2e-5
_calls = count()


def series_price() -> float:
    """Merton's series: Black and Scholes, given the number of jumps."""
    total = 0.0
    for n in range(40):
        variance = SIGMA**2 + n * JUMP_STD**2
        forward = 100 * math.exp(RATE - INTENSITY * math.expm1(JUMP_STD**2 / 2) + n * JUMP_STD**2 / 2)
        d = (math.log(forward / 100) + variance / 2) / math.sqrt(variance)
        put = 100 * ndtr(math.sqrt(variance) - d) - forward * ndtr(-d)
        total += math.exp(-INTENSITY - RATE) * INTENSITY**n / math.factorial(n) * put
    return total


def by_rothe(accuracy: float, *, iterate: bool = True) -> float:
    """Unless asked not to, it also finds the `iterate` u_16, which no peer does."""
    driver = Merton(sigma=SIGMA, intensity=INTENSITY, jump_mean=0, jump_std=JUMP_STD, growth=RATE)
    payoff = f"exp(-{RATE}) * max(100 - 100*exp(y), 0)"
    horizon = 1 + 1e-15 * next(_calls)  # another problem each time, so that nothing about it is remembered
    steps: dict[str, Any] = {"steps": 16, "compare_at": [16]} if iterate else {}
    case = Case(SDE(driver, 1, horizon), payoff, points=[0], limit=True, **steps)
    solution = rothe.solve(case, accuracy=accuracy)
    assert solution.reached
    assert solution.limit is not None
    return float(solution.limit.values[0])


def by_quantlib(nodes: int) -> float:
    """With the variance frozen, on the two variance nodes that are the fewest it takes."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed())) for r in (RATE, 0)]
    spot, variance = ql.QuoteHandle(ql.SimpleQuote(100)), SIGMA**2
    process = ql.BatesProcess(*curves, spot, variance, 1, variance, 1e-4, 0, INTENSITY, 0, JUMP_STD)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 365))
    option.setPricingEngine(ql.FdBatesVanillaEngine(ql.BatesModel(process), nodes // 8, nodes, 2))
    return option.NPV()


def by_differences(cells: int) -> float:
    return merton_put(cells, cells // 5, RATE, SIGMA, INTENSITY, JUMP_STD)


def plot(curves: dict[str, list[tuple[float, float]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="CPU seconds", ylabel="error of the price", title="A Merton put")
    for (name, points), marker in zip(curves.items(), "os^", strict=False):
        axes.loglog(*zip(*points, strict=True), marker=marker, label=name)
    axes.axhline(TARGET, color="grey", linestyle=":", label=f"{TARGET:g}")
    axes.legend(frameon=False)
    (ROOT / "results").mkdir(exist_ok=True)
    figure.savefig(ROOT / "results" / "put.png", dpi=110)


def run(quick: bool) -> None:
    series: dict[str, tuple[Callable[..., float], list[float]]] = {
        "Rothe": (by_rothe, [1e-2, TARGET, 1e-7, 1e-9]),
        "finite differences": (by_differences, [100, 200, 400, 800, 1000, 1200, 1600, 3200]),
    }
    if installed("QuantLib"):
        series["QuantLib"] = (by_quantlib, [104, 200, 400, 800, 1200, 1440, 1680, 2400])
    exact, curves, finalists, rows = series_price(), {}, [], []
    with one_core():
        for name, (price, settings) in series.items():
            errors = [abs(price(setting) - exact) for setting in settings]
            times = race([Contender(str(s), partial(price, s)) for s in settings], rounds=1 if quick else 3)
            curves[name] = list(zip(map(median, times.values()), errors, strict=True))
            enough = next(s for k, s in enumerate(settings) if max(errors[k:]) <= TARGET)
            chosen = TARGET if name == "Rothe" else enough
            finalists.append(Contender(name, partial(price, chosen)))
            rows.append((name, f"{chosen:g}", f"{errors[settings.index(chosen)]:.1e}"))
        finalists.append(Contender("Rothe, the price alone", partial(by_rothe, TARGET, iterate=False)))
        rows.append(
            (finalists[-1].name, f"{TARGET:g}", f"{abs(by_rothe(TARGET, iterate=False) - exact):.1e}")
        )
        table(("contender", "accuracy or grid", f"error against {exact:.7f}"), rows)
        compare(race(finalists, rounds=2 if quick else 7), "ms", 1e3)
    plot(curves)
