"""Where a study gets its samples: in blocks with streams of their own, over any ranks and threads."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

import montecarlo
from crosscheck.paper.records import Series
from levysde import Case
from levysde.support import ranks
from levysde.support.arrays import Array
from levysde.support.ranks import Comm

T = TypeVar("T")

# Called with n, a number of paths and a generator; returns samples with axes (quantity, path).
Experiment: TypeAlias = Callable[[int, int, np.random.Generator], ArrayLike]

_BLOCK_STEPS = 1 << 19  # paths times steps in a block: 4 MB for each array of whole paths
_FEWEST_BLOCKS = 4  # so that small experiments too are shared out


@dataclass(frozen=True, eq=False)
class SampleMeans:
    """Sample means and their standard errors, with axes (quantity, n)."""

    steps: Array
    values: Array
    stderr: Array

    def series(self, quantity: int, label: str) -> Series:
        return Series.of(label, "sampled", self.steps, self.values[quantity], self.stderr[quantity])


@dataclass(frozen=True)
class Lab:
    """Runs one study's experiments. Its numbers depend on `study`, `seed` and `effort` alone.

    `effort` multiplies every number of paths.
    """

    study: str
    seed: int
    effort: float
    threads: int
    comm: Comm

    def _stream(self, label: str, *indices: int) -> np.random.SeedSequence:
        key = zlib.crc32(f"{self.study}/{label}".encode())
        return np.random.SeedSequence(self.seed, spawn_key=(key, *indices))

    def means(
        self, label: str, experiment: Experiment, steps: Sequence[int] | Array, paths: int
    ) -> SampleMeans:
        """The experiment's means for each n, independent between the n and between labels.

        The blocks of one n are equally large, so the variance of a sample is the mean of the blocks'
        variances plus the variance of their means.
        """
        paths = math.ceil(paths * self.effort)
        counts = [max(math.ceil(paths * n / _BLOCK_STEPS), _FEWEST_BLOCKS) for n in steps]
        blocks = [(k, block) for k, count in enumerate(counts) for block in range(count)]

        def run(place: tuple[int, int]) -> Array:
            k, block = place
            rng = np.random.Generator(np.random.SFC64(self._stream(label, k, block)))
            samples = np.atleast_2d(experiment(int(steps[k]), math.ceil(paths / counts[k]), rng))
            return np.array([samples.mean(1), samples.var(1)])

        done = np.split(np.array(self.each(run, blocks, self.threads)), np.cumsum(counts)[:-1])
        values = np.array([part[:, 0].mean(0) for part in done]).T
        variances = np.array([part[:, 1].mean(0) + part[:, 0].var(0) for part in done]).T
        drawn = np.array([count * math.ceil(paths / count) for count in counts])
        return SampleMeans(np.array(steps, dtype=float), values, np.sqrt(variances / (drawn - 1)))

    def each(self, work: Callable[[Any], T], items: Sequence[Any] | Array, threads: int = 1) -> list[T]:
        """The result of serial work on each item, on every rank. The items are dealt out to the ranks."""
        return ranks.dealt(self.comm, work, list(items), threads)

    def once(self, work: Callable[[], T]) -> T:
        """The result of serial work, done on one rank and given to all."""
        return ranks.on_root(self.comm, work)

    def simulate(self, label: str, case: Case, width: float, **options: Any) -> montecarlo.Estimate:
        """`montecarlo.simulate` on a stream of its own, to a band of `width` at the default effort."""
        seeded = case.replace(seed=int(self._stream(label).generate_state(1)[0]))
        width /= math.sqrt(self.effort)
        return montecarlo.simulate(seeded, width=width, threads=self.threads, comm=self.comm, **options)
