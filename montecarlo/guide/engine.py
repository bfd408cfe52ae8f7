"""An engine whose samples are sums of a guide's residual along another engine's paths."""

import hashlib
from functools import reduce
from operator import add

import numpy as np

from levysde.model.guide import NODES
from levysde.support.arrays import Array
from montecarlo.chain.level import Level, Observation
from montecarlo.engines.base import LANES, BlockRunner, Engine, Trace, Tracer
from montecarlo.engines.tally import Tally
from montecarlo.guide.pieces import call, record
from montecarlo.guide.summation import Summation
from montecarlo.guide.table import ResidualTable

_TRACE_VALUES = 1 << 17  # at once: 1 MB, which stays in the processor's cache
_READING_COST, _ENTRY_COST = (
    6.0,
    0.6,
)  # in steps, as measured: to find a cell, and to read a row of a function


class GuidedEngine(Engine):
    """An uncoupled level tallies the sum, and a coupled one the fine chain's less the coarse chain's."""

    name = "guided"

    def __init__(self, paths: Engine, summation: Summation, table: ResidualTable) -> None:
        super().__init__(paths.scheme)
        self.paths, self.table = paths, table
        self._entries = np.concatenate(summation.entries).astype(np.int64)
        self._starts = np.cumsum([0, *map(len, summation.entries)], dtype=np.int64)
        parts = *table.pieces.edges, table.pieces.coefficients, self._entries
        digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
        self.sources = (repr((paths.name, paths.sources[:2])), digest)

    def offsets(self, observation: Observation) -> Array:
        return self.table.centres.ravel()

    def rows(self, level: Level) -> int:
        return self.table.centres.size

    def cost(self, level: Level) -> float:
        rows = len(self._entries) * NODES ** (self.query.states - 1)
        reading = _READING_COST * self.query.states * len(self._starts) + _ENTRY_COST * rows
        return self.paths.cost(level) + (1 + level.coupled) * len(self.query.points) * reading

    def tracer(self, level: Level) -> Tracer:
        return self.paths.tracer(level)

    def samples(self, trace: Trace) -> Array:
        """With axes (row, path)."""
        outputs, registers = len(self.table.centres), len(self.program.registers)
        header = record(
            len(self._starts) - 1, outputs, trace.chains, trace.points, registers, self._starts, self._entries
        )
        samples, sums = np.empty((outputs * trace.points, trace.paths)), np.empty((outputs, NODES))
        call("sum_residuals", self.table.pieces.record, header, trace.rows, trace.paths, sums, samples)
        return samples

    def runner(self, level: Level) -> BlockRunner:
        tracer = self.tracer(level)
        chunk = LANES * max(
            int(_TRACE_VALUES * self.paths.slowness) // Trace.empty(self, level, LANES).rows.size, 1
        )

        def run(stream: np.random.SeedSequence, paths: int) -> Tally:
            sizes = [min(chunk, paths - start) for start in range(0, paths, chunk)]
            traces = map(tracer, stream.spawn(len(sizes)), sizes)
            return reduce(add, (Tally.of(self.samples(trace)) for trace in traces))

        return run
