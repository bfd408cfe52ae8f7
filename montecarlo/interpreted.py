"""The NumPy engine: the plain statement of the scheme, for Python functions and machines without a compiler."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from levysde.arrays import Array, Indices, Mask
from montecarlo.engine import BlockRunner, Engine
from montecarlo.samplers import AtExponentialTime, Sampler
from montecarlo.scheme import LANES, Level
from montecarlo.tally import Tally

_MOST_SAMPLES = 1 << 21  # held at once


@dataclass
class _Paths:
    """States with axes (state, point, path)."""

    y: Array
    alive: Mask


class NumpyEngine(Engine):
    """Tens of times slower than the compiled engine. Each path has its own thinning."""

    name = "numpy"
    slowness = 40.0

    def prepare(self, level: Level) -> BlockRunner:
        chunk = max(_MOST_SAMPLES // self.rows(level) // LANES, 1) * LANES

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

    def _advance(self, paths: _Paths, step: Array, which: Indices) -> None:
        sde, (lower, upper) = self.case.sde, self.case.interval
        y, alive = paths.y[:, :, which], paths.alive[:, which]
        gains = list(sde.coefficient_at(y, finite=False).swapaxes(0, 1))
        gains += [sde.drift_at(y, finite=False)] * self.scheme.has_drift
        moved, inside = y.copy(), alive.copy()
        with np.errstate(all="ignore"):
            for j, gain in enumerate(gains):
                move = gain * step[j, 0]
                if j == len(sde.drivers):
                    cap = np.abs(y) + self.scheme.drift_cap
                    move = np.where(np.isfinite(move), move.clip(-cap, cap), move)
                if self.case.has_barrier:
                    extremes = (
                        gain * step[j, 1:, None] if j < len(sde.drivers) else np.zeros(2)[:, None, None]
                    )
                    here, end = moved[0], moved[0] + move[0]
                    crosses = np.where(
                        upper - here < here - lower,
                        here + extremes.max(0) > upper,
                        here + extremes.min(0) < lower,
                    )
                    inside &= ~crosses & (lower <= end) & (end <= upper)
                moved += move
        faults = alive & ~np.isfinite(moved).all(0)
        if faults.any():
            self.blame(y[:, faults])
        paths.y[:, :, which], paths.alive[:, which] = np.where(inside, moved, y), inside

    def _payoff(self, paths: _Paths, which: Indices) -> Array:
        alive = paths.alive[:, which]
        values = np.zeros(alive.shape)
        values[alive] = self.case.payoff.finite(*paths.y[:, :, which][:, alive])
        return values

    def _samples(self, level: Level, size: int, rng: np.random.Generator) -> Array:
        """The level's samples, with axes (row, path)."""
        scheme, case, slots = self.scheme, self.case, self.slots()
        samplers = scheme.samplers(level.refinement)
        shape = (len(case.points), size)
        fine, coarse = (
            _Paths(np.repeat(case.starts[..., None], size, 2), np.ones(shape, bool)) for _ in range(2)
        )
        samples = np.empty((self.rows(level) // shape[0], *shape))

        def record(slot: Indices | int, which: Indices) -> None:
            base = self._payoff(coarse, which) if level.coupled else self.centres[:, None]
            samples[slot, :, which] = (self._payoff(fine, which) - base).T

        total = np.zeros((len(samplers), 3 if case.has_barrier else 1, size))
        fine_left = level.refinement * case.steps if level.terminal else np.inf
        coarse_left = np.full(size, fine_left / 2 if level.coupled else 0)
        kept, going = np.zeros(size, int), np.arange(size)
        while len(going):
            step = self._draw(samplers, len(going), rng)
            if fine_left > 0:
                self._advance(fine, step, going)
            fine_left -= 1
            coins = rng.integers(0, 1 << 32, len(going))
            if level.coupled:
                reached = total[:, :1, going] + step
                if case.has_barrier:
                    reached[:, 1] = np.maximum(reached[:, 1], total[:, 1, going])
                    reached[:, 2] = np.minimum(reached[:, 2], total[:, 2, going])
                total[:, :, going] = reached
                due = going[(coins % 2 == 1) & (coarse_left[going] > 0)]
                self._advance(coarse, self._coarse_step(level, total[:, :, due], rng), due)
                total[:, :, due] = 0
                coarse_left[due] -= 1
            if level.terminal:
                going = going[(fine_left > 0) | (coarse_left[going] > 0)]
                continue
            arrived = going[coins % level.refinement == level.refinement - 1]
            wanted = arrived[slots[kept[arrived]] >= 0]
            record(slots[kept[wanted]], wanted)
            kept[arrived] += 1
            going = going[kept[going] < len(slots)]
        if level.terminal:
            record(0, np.arange(size))
        return samples.reshape(-1, size)

    def _coarse_step(self, level: Level, summed: Array, rng: np.random.Generator) -> Array:
        if self.scheme.clock == "shared":
            return summed
        step = self._draw(self.scheme.samplers(level.refinement // 2), summed.shape[2], rng)
        step[self.scheme.lead] = summed[self.scheme.lead]
        return step
