"""The problems that several studies share."""

from collections.abc import Sequence

import numpy as np

import rothe
from crosscheck.paper.records import Series
from crosscheck.results.examples import example_files
from crosscheck.spectral import Reference
from levysde import SDE, Brownian, Case, load_case
from levysde.support.arrays import Array
from montecarlo import Estimate
from montecarlo.paths import Paths, sample_paths
from montecarlo.paths.grids import SchemeName

BETA_SINE = load_case(example_files()["beta_sine"])
(BETA,) = BETA_SINE.sde.drivers
BETA_SINE_DESCRIPTION = (
    "The example beta_sine: a beta-class driver with σ = 0.4, a(y) = 1 + sin(y)/2, f(y) = exp(−y²) and T = 1."
)


def doublings(first: int, last: int) -> Array:
    """first, 2·first, ..., last."""
    return first * 2.0 ** np.arange((last // first).bit_length())


def last_step(steps: float, point: float = 0.0) -> Case:
    """`BETA_SINE` with that n, reporting only u_n at one point."""
    return BETA_SINE.replace(steps=int(steps), compare_at=[int(steps)], points=[point])


def arrivals(horizon: float, steps: int, count: int, rng: np.random.Generator, scheme: SchemeName) -> Paths:
    """Paths of dY = dt, whose values are the scheme's own grid."""
    return sample_paths(
        SDE(Brownian(mean=1), 1, horizon), 0, steps=steps, paths=count, scheme=scheme, seed=rng
    )


def rothe_values(case: Case) -> Reference:
    """The finite-element table and its errors, without the mesh, so that it can pass between ranks."""
    solution = rothe.solve(case, accuracy=1e-7, threads=1)
    return Reference(solution.values, solution.errors)


def computed(label: str, n: Array, tables: Sequence[Reference]) -> Series:
    """A series from one table of one row for each n."""
    return Series.of(
        label, "computed", n, *np.array([(one.values.item(), one.errors.item()) for one in tables]).T
    )


def rows(estimates: Sequence[Estimate]) -> Array:
    """The values, standard errors and biases of estimates of one row each."""
    return np.array([(one.values.item(), one.stderr.item(), one.bias.item()) for one in estimates]).T
