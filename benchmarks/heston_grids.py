"""QuantLib's FdHestonVanillaEngine on the Heston put, and the search for its cheapest sufficient grids.

    python -m benchmarks.heston_grids

repeats the search, in a few minutes. It knows the true prices. A grid is *sufficient* if it and every finer
grid are within the target. It is *lucky* if it is within the target only because the errors of its three
sizes cancel. The engine prices one spot in a call, so the three spots take three calls on the same grid.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from benchmarks import fourier


class Grid(NamedTuple):
    """The engine's time steps, nodes in the price and in the variance, damping steps and scheme."""

    steps: int
    prices: int
    variances: int
    damping: int = 0
    scheme: str = "Hundsdorfer"

    @property
    def work(self) -> float:
        """Nodes times steps, to which the time is proportional. Douglas's scheme has half the stages."""
        return (self.steps + self.damping) * self.prices * self.variances / (1 + (self.scheme == "Douglas"))

    def __str__(self) -> str:
        return f"{self.steps} × {self.prices} × {self.variances}, {self.scheme}, {self.damping} damping steps"


_SCHEMES = "Hundsdorfer", "ModifiedHundsdorfer", "CraigSneyd", "ModifiedCraigSneyd", "Douglas"
_DAMPING = 0, 1, 2
_BASE = Grid(20, 400, 10)  # from which one size at a time is varied
_MEASURED = {"steps": 64, "prices": 1600, "variances": 160}  # beyond these sizes the error is a power
_SIZES = np.unique(np.round(4 * 2 ** (np.arange(61) / 5))).astype(int)  # 15% apart
_DOUBT = 1.5  # a lucky grid is tried if its predicted error is within this many times the target
MOST_WORK = 4e7  # about a minute on the machine of the manual


def prices(grid: Grid) -> np.ndarray:
    import QuantLib as ql

    today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (fourier.RATE, 0)]
    variance = fourier.VARIANCE, fourier.KAPPA, fourier.THETA, fourier.XI, fourier.RHO
    put = ql.PlainVanillaPayoff(ql.Option.Put, fourier.STRIKE)
    option = ql.VanillaOption(put, ql.EuropeanExercise(today + round(360 * fourier.HORIZON)))
    found = []
    for spot in fourier.SPOTS:
        model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *variance))
        scheme = getattr(ql.FdmSchemeDesc, grid.scheme)()
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, *grid[:4], scheme))
        found.append(option.NPV())
    return np.array(found)


def _errors_along(base: Grid, name: str) -> np.ndarray:
    """What one size adds to the error, with axes (one of `_SIZES`, spot), by Richardson's extrapolation."""
    order = 1 if name == "steps" and base.scheme == "Douglas" else 2
    sizes = _SIZES[_SIZES.searchsorted(_MEASURED[name] / 32) : _SIZES.searchsorted(_MEASURED[name]) + 1]
    values = np.array([prices(base._replace(**{name: int(size)})) for size in sizes])
    last = (values[-6] - values[-1]) / ((sizes[-1] / sizes[-6]) ** order - 1)
    errors = last * (sizes[-1] / _SIZES[:, None]) ** order
    errors[np.isin(_SIZES, sizes)] = values - values[-1] + last
    return errors


def _predictions() -> dict[Grid, tuple[float, float]]:
    """By rising work, each grid's error as the sum of its sizes' errors, and the worst of any finer one."""
    space, found = _errors_along(_BASE, "prices")[:, None] + _errors_along(_BASE, "variances"), {}
    for damping, scheme in product(_DAMPING, _SCHEMES):
        time = _errors_along(_BASE._replace(damping=damping, scheme=scheme), "steps")
        errors = worst = np.abs(time[:, None, None] + space).max(-1)
        for axis in range(3):
            worst = np.flip(np.maximum.accumulate(np.flip(worst), axis))
        for place in np.argwhere(errors < 2e-3):
            found[Grid(*_SIZES[place].tolist(), damping, scheme)] = errors[*place], worst[*place]
    return dict(sorted(found.items(), key=lambda item: item[0].work))


def _cheapest(errors: dict[Grid, float], target: float, doubt: float) -> str:
    """Try the promising grids from the cheapest on. Past `MOST_WORK`, name the best one within it."""
    truth = fourier.true_prices(jumps=False)
    for grid in (grid for grid, error in errors.items() if error <= doubt * target):
        if grid.work > MOST_WORK:
            best = min((grid for grid in errors if grid.work <= MOST_WORK), key=errors.__getitem__)
            return f"predicted to be {grid!r}, with {grid.work / best.work:.2g} times the work of {best!r}"
        if (error := np.abs(prices(grid) - truth).max()) <= target:
            return f"{grid!r}, {error:.1e} off"
    return "none"


def search(targets: tuple[float, ...]) -> None:
    predicted = _predictions()
    own, worst = ({grid: errors[k] for grid, errors in predicted.items()} for k in (0, 1))
    for target in targets:
        print(f"{target:g}, sufficient: {_cheapest(worst, target, 1.0)}")
        print(f"{target:g}, lucky: {_cheapest(own, target, _DOUBT)}")


if __name__ == "__main__":
    search((1e-3, 1e-4, 1e-6))
