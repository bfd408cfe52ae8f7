"""The compiled engine: generated C that advances 32 paths at a time."""

import ctypes

import numpy as np

from levysde import native
from montecarlo.codegen import kernel_source
from montecarlo.engine import BlockRunner, Engine
from montecarlo.scheme import LANES, Level, Scheme
from montecarlo.tally import STATISTICS, Tally

_FAULT, _NO_MEMORY = 1, 2


class _Job(ctypes.Structure):
    _fields_ = (
        *(
            (name, ctypes.c_int64)
            for name in ("points", "steps", "refinement", "coupled", "terminal", "lead")
        ),
        *((name, ctypes.c_double) for name in ("rate", "lower", "upper", "drift_cap")),
        *((name, ctypes.c_void_p) for name in ("starts", "centres", "slots", "numbers", "fine", "coarse")),
    )


class CompiledEngine(Engine):
    """Needs formulas and a C compiler. It releases the interpreter's lock while it runs."""

    name = "compiled"
    slowness = 1.0

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        source, numbers = kernel_source(scheme)
        self._numbers = np.array(numbers, dtype=float)
        self._run_block = native.load(source).run_block
        self._run_block.argtypes = [*[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 2]

    def prepare(self, level: Level) -> BlockRunner:
        scheme, case, rows = self.scheme, self.case, self.rows(level)
        redraws = level.coupled and scheme.clock == "separate"
        tables = [
            [sampler.table() for sampler in scheme.samplers(refinement)]
            for refinement in (level.refinement, level.refinement // (2 if redraws else 1))
        ]
        addresses = np.array([[table.ctypes.data for table in row] for row in tables], dtype=np.uintp)
        arrays = (
            np.array(case.points),
            self.centres,
            self.slots().astype(np.int64),
            self._numbers,
            *addresses,
        )
        job = _Job(
            len(case.points),
            case.steps if level.terminal else case.reported_steps[-1],
            level.refinement,
            level.coupled,
            level.terminal,
            scheme.lead,
            level.refinement * case.rate,
            *case.interval,
            scheme.drift_cap,
            *(array.ctypes.data for array in arrays),
        )
        job.owns = tables, arrays  # the job holds only their addresses

        def run(stream: np.random.SeedSequence, paths: int) -> Tally:
            words = stream.generate_state(3 * (LANES + 1), np.uint64)
            sums = np.zeros((STATISTICS, rows))
            fault = np.empty((len(case.points) << level.coupled, case.sde.states + 1, LANES))
            status = self._run_block(
                ctypes.byref(job), words.ctypes.data, paths, rows, sums.ctypes.data, fault.ctypes.data
            )
            if status == _NO_MEMORY:
                raise MemoryError
            if status == _FAULT:
                self.blame(fault[:, :-1].transpose(1, 0, 2).reshape(case.sde.states, -1))
            return Tally(paths, sums)

        return run
