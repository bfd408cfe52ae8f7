"""The NumPy engine: the step's program on arrays, for Python functions and for lack of a compiler."""

from functools import reduce
from itertools import count
from operator import add

import numpy as np

from levysde.support.arrays import Array
from montecarlo.chain.level import Level
from montecarlo.chain.step import Increments
from montecarlo.engines.base import BlockRunner, Engine
from montecarlo.engines.tally import Tally
from montecarlo.samplers.resolvents import AtExponentialTime, Sampler

_MOST_SAMPLES = 1 << 21  # held at once
_MOST_PATHS = 8192  # at once, so that the arrays stay in the processor's cache
_ALL = slice(None)


class NumpyEngine(Engine):
    """Tens of times slower than the compiled engine."""

    name = "numpy"
    slowness = 25.0  # as the benchmark of a step measures, roughly

    def prepare(self, level: Level) -> BlockRunner:
        per_point = len(level.observation.steps) + self.query.states * len(self.scheme.terms)
        chunk = min(max(_MOST_SAMPLES // (len(self.query.points) * per_point), 16), _MOST_PATHS)

        def run(stream: np.random.SeedSequence, paths: int) -> Tally:
            rng = np.random.Generator(np.random.SFC64(stream))
            sizes = (min(chunk, paths - start) for start in range(0, paths, chunk))
            return reduce(add, (Tally.of(self._simulate(level, size, rng)[0]) for size in sizes))

        return run

    def ends(self, level: Level, paths: int) -> Array:
        return self._simulate(level, paths, np.random.default_rng(0))[1]

    def _draw(
        self, samplers: list[Sampler], size: int, rng: np.random.Generator, time: float | None = None
    ) -> Array:
        """A step with axes (term, increment or supremum or infimum, path); over `time`, if that is given."""
        if time is None and not self.scheme.draws_time:
            return np.array([sampler.draw(size, rng) for sampler in samplers])
        times = rng.standard_exponential(size) / samplers[0].rate if time is None else np.full(size, time)
        return np.array([s.at(times, rng) for s in samplers if isinstance(s, AtExponentialTime)])

    def _run(self, name: str, registers: Array, step: Increments = (), rate: float = 1.0) -> Array:
        values = self.program.run(name, registers, step, rate)
        if (faults := ~np.isfinite(values).all(0)).any():
            self.raise_non_finite(registers[: self.query.states, faults])
        return values

    def _simulate(self, level: Level, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The level's samples with axes (row, path), and what `ends` returns."""
        query, observation, rate = self.query, level.observation, self.scheme.rate(level)
        samplers, slots = self.scheme.samplers_of(level), observation.index_of_arrival()
        fine, coarse = chains = np.ones((2, len(self.program.registers), len(query.points), size))
        chains[:, : query.states] = query.starts[..., None]
        readings = np.empty((len(observation.steps), len(query.points), size))
        summed = np.zeros((len(samplers), 3 if self.scheme.draws_extremes else 1, size))
        kept, going = np.zeros(size, int), np.arange(size)
        durations = level.durations() * query.horizon if observation.fixed else None
        for index in count():
            which = going if len(going) < size else _ALL
            step = self._draw(samplers, len(going), rng, None if durations is None else durations[index])
            fine[..., which] = self._run("advance", fine[..., which], step, rate)
            # One head is a coarse arrival, and all heads a kept one. At fixed times the coins count up.
            coins = rng.integers(level.refinement, size=len(going)) if durations is None else kept + index
            if level.coupled:
                summed[:, :, which] = _joined(summed[:, :, which], step)
                if len(due := going[coins & 1 == 1]):
                    step = self._coarse_step(level, summed[:, :, due], rng)
                    coarse[..., due] = self._run("advance", coarse[..., due], step, rate / 2)
                    summed[:, :, due] = 0
            arrived = going[coins == level.refinement - 1]
            if len(read := arrived[slots[kept[arrived]] >= 0]):
                slot, which = (slots[kept[read]], read) if level.refinement > 1 else (slots[kept[0]], _ALL)
                base = self._run("payoff", coarse[..., which])[0] if level.coupled else self.centres[:, None]
                readings.swapaxes(0, 1)[:, slot, which] = self._run("payoff", fine[..., which])[0] - base
            kept[arrived] += 1
            if not len(going := going[kept[going] < len(slots)]):
                break
        if observation.weights is not None:
            readings = np.einsum("so,spx->opx", observation.weights, readings)
        return readings.reshape(-1, size), chains[: 1 + level.coupled]

    def _coarse_step(self, level: Level, summed: Array, rng: np.random.Generator) -> Array:
        """On separate clocks the sums would tie the terms together, so all but one are drawn afresh."""
        if not self.scheme.has_own_clocks(level):
            return summed
        step = self._draw(self.scheme.samplers(self.scheme.rate(level) / 2), summed.shape[2], rng)
        step[self.scheme.coupled_term] = summed[self.scheme.coupled_term]
        return step


def _joined(first: Array, second: Array) -> Array:
    """One step after another, each with axes (term, increment or supremum or infimum, path)."""
    both = first[:, :1] + second
    if both.shape[1] > 1:
        both[:, 1], both[:, 2] = np.maximum(both[:, 1], first[:, 1]), np.minimum(both[:, 2], first[:, 2])
    return both
