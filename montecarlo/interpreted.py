"""The NumPy engine: the plain statement of the scheme, for Python functions and for lack of a compiler."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from levysde.arrays import Array, Indices
from montecarlo.engine import BlockRunner, Engine
from montecarlo.level import Level
from montecarlo.samplers import AtExponentialTime, Sampler
from montecarlo.tally import Tally

_MOST_SAMPLES = 1 << 21  # held at once
_MOST_PATHS = 8192  # at once, so that the arrays stay in the processor's cache
_ALL = slice(None)


@dataclass
class _Paths:
    """States with axes (state, point, path), and weights that are 1 at first and 0 once killed."""

    y: Array
    weight: Array


class NumpyEngine(Engine):
    """Tens of times slower than the compiled engine."""

    name = "numpy"
    slowness = 25.0

    def prepare(self, level: Level) -> BlockRunner:
        held = len(self.case.points) * (
            len(level.reading.steps) + self.case.sde.states * len(self.scheme.parts)
        )
        chunk = min(max(_MOST_SAMPLES // held, 16), _MOST_PATHS)

        def run(stream: np.random.SeedSequence, paths: int) -> Tally:
            rng = np.random.Generator(np.random.SFC64(stream))
            sizes = (min(chunk, paths - start) for start in range(0, paths, chunk))
            return reduce(add, (Tally.of(self._samples(level, size, rng)) for size in sizes))

        return run

    def _draw(self, samplers: list[Sampler], size: int, rng: np.random.Generator) -> Array:
        """A step with axes (part, increment or supremum or infimum, path)."""
        if not self.scheme.draws_time:
            return np.array([sampler.draw(size, rng) for sampler in samplers])
        times = rng.standard_exponential(size) / samplers[0].rate
        return np.array([[s.process.at(times, rng)] for s in samplers if isinstance(s, AtExponentialTime)])

    def _survival(self, here: Array, move: Array, extremes: Array) -> Array:
        """0 if the move ends outside the barriers, and otherwise 1 less the number that it touches."""
        lower, upper = self.case.interval
        factor = 1.0 - (here + extremes.max(0) > upper) - (here + extremes.min(0) < lower)
        return factor * ((lower <= here + move) & (here + move <= upper))

    def _advance(self, paths: _Paths, step: Array, which: Indices | slice) -> None:
        y, weight = paths.y[:, :, which], paths.weight[:, which]
        moved, alive = y.copy(), weight != 0
        with np.errstate(all="ignore"):
            for k, row in enumerate(self.scheme.gains):
                for j, entry in enumerate(row):
                    gain, is_drift = entry(*y), j == len(self.case.sde.drivers)
                    move = gain * step[j, 0]
                    if is_drift:
                        cap = np.abs(y[k]) + self.scheme.drift_cap
                        move = move.clip(-cap, cap) + 0 * move
                    if self.case.has_barrier:
                        weight *= self._survival(moved[0], move, (not is_drift) * gain * step[j, 1:, None])
                    moved[k] += move
        faults = alive & ~np.isfinite(moved).all(0)
        if faults.any():
            self.blame(y[:, faults])
        paths.y[:, :, which] = np.where(weight != 0, moved, y) if self.case.has_barrier else moved
        paths.weight[:, which] = weight

    def _payoff(self, paths: _Paths, which: Indices | slice) -> Array:
        y, weight = paths.y[:, :, which], paths.weight[:, which]
        if not self.case.has_barrier:
            return self.case.payoff.finite(*y)
        values, alive = weight.copy(), weight != 0
        values[alive] *= self.case.payoff.finite(*y[:, alive])
        return values

    def _samples(self, level: Level, size: int, rng: np.random.Generator) -> Array:
        """The level's samples, with axes (row, path)."""
        case, reading = self.case, level.reading
        samplers, slots = self.scheme.samplers(self.scheme.rate(level)), reading.slots()
        shape = (len(case.points), size)
        fine, coarse = (_Paths(np.repeat(case.starts[..., None], size, 2), np.ones(shape)) for _ in range(2))
        readings = np.empty((len(reading.steps), *shape))
        summed = np.zeros((len(samplers), 3 if case.has_barrier else 1, size))
        kept, going = np.zeros(size, int), np.arange(size)
        while len(going):
            which = going if len(going) < size else _ALL
            step = self._draw(samplers, len(going), rng)
            self._advance(fine, step, which)
            # One head is a coarse arrival, and all heads a kept one.
            coins = rng.integers(level.refinement, size=len(going))
            if level.coupled:
                summed[:, :, which] = _joined(summed[:, :, which], step)
                if len(due := going[coins & 1 == 1]):
                    self._advance(coarse, self._coarse_step(level, summed[:, :, due], rng), due)
                    summed[:, :, due] = 0
            arrived = going[coins == level.refinement - 1]
            if len(read := arrived[slots[kept[arrived]] >= 0]):
                slot, which = (slots[kept[read]], read) if level.refinement > 1 else (slots[kept[0]], _ALL)
                base = self._payoff(coarse, which) if level.coupled else self.centres[:, None]
                readings.swapaxes(0, 1)[:, slot, which] = self._payoff(fine, which) - base
            kept[arrived] += 1
            going = going[kept[going] < len(slots)]
        outputs = readings if reading.weights is None else np.einsum("so,spx->opx", reading.weights, readings)
        return outputs.reshape(-1, size)

    def _coarse_step(self, level: Level, summed: Array, rng: np.random.Generator) -> Array:
        """On separate clocks the sums would tie the parts together, so all but one are drawn afresh."""
        if self.scheme.clock == "shared":
            return summed
        step = self._draw(self.scheme.samplers(self.scheme.rate(level) / 2), summed.shape[2], rng)
        step[self.scheme.lead] = summed[self.scheme.lead]
        return step


def _joined(first: Array, second: Array) -> Array:
    """One step after another, each with axes (part, increment or supremum or infimum, path)."""
    both = first[:, :1] + second
    if both.shape[1] > 1:
        both[:, 1], both[:, 2] = np.maximum(both[:, 1], first[:, 1]), np.minimum(both[:, 2], first[:, 2])
    return both
