"""A Heston put at three spots: Rothe beside QuantLib's FdHestonVanillaEngine, on one core.

Rothe chooses its own mesh, estimates its own error, and also solves the case's eight steps. QuantLib gets
the grids that `benchmarks.heston_grids` found with the help of the true prices.
"""

import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import fourier, heston_grids
from benchmarks.harness import installed, one_core, spread, table
from benchmarks.heston_grids import Grid
from benchmarks.solves import COLUMNS, solve

GRIDS = {
    1e-3: {
        "sufficient": Grid(12, 223, 42, 0, "ModifiedHundsdorfer"),
        "lucky": Grid(18, 128, 11, 1, "Douglas"),
    },
    1e-4: {"sufficient": Grid(42, 776, 147, 0, "ModifiedHundsdorfer"), "lucky": Grid(21, 338, 32)},
    1e-6: {},
}
TOO_COARSE = Grid(84, 1552, 294, 0, "ModifiedHundsdorfer")  # it takes a minute, and still misses 1e-6


def _by_quantlib(grid: Grid, truth: np.ndarray) -> tuple[float, float]:
    """The CPU seconds, and the largest error."""
    with one_core():
        start = time.process_time()
        found = heston_grids.prices(grid)
        return time.process_time() - start, np.abs(found - truth).max()


def run(quick: bool) -> None:
    truth, rows = fourier.true_prices(jumps=False), []
    if peer := installed("QuantLib"):
        _by_quantlib(Grid(4, 20, 5), truth)  # loads the library
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "heston.toml")).write_text(fourier.case_text(jumps=False))
        for target in list(GRIDS)[: 1 if quick else None]:
            grids = GRIDS[target] if peer else {}
            rounds = [
                (solve(file, target, truth), *(_by_quantlib(grid, truth) for grid in grids.values()))
                for _ in range(1 if quick else 3)
            ]
            ours, *theirs = zip(*rounds, strict=True)
            own = [one.seconds for one in ours]
            rows.append((f"{target:g}", "Rothe", *ours[0].columns, spread(own), 1))
            for (kind, grid), runs in zip(grids.items(), theirs, strict=True):
                seconds, (error, *_) = np.transpose(runs)
                assert error <= target, f"{grid} is {error:.1e} off: search the grids again"
                times = spread(seconds), spread(seconds / own)
                rows.append(("", f"QuantLib, {kind}: {grid}", "", f"{error:.1e}", "", *times))
            if peer and not grids:
                seconds, error = _by_quantlib(TOO_COARSE, truth)
                assert error > target, "this grid suffices, so its time is no lower bound"
                bounds = f"over {seconds:.3g}", f"over {seconds / median(own):.3g}"
                rows.append(("", f"QuantLib, too coarse: {TOO_COARSE}", "", f"{error:.1e}", "", *bounds))
    table(("target", "contender", *COLUMNS, "CPU s", "ratio"), rows)
