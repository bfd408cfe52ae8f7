"""Runs a level's blocks on all ranks and threads, with a result that depends on neither.

A block's size and its random stream follow from (seed, level, its first path), and the blocks' tallies
are added in order. Runs stop at checkpoint sizes, eight to each doubling of the paths, whose tallies
are kept: so a later run that asks for other counts finds them too.

Ranks work in rounds of a fixed time. What a slow one has left is dealt out again, so none waits for it.
"""

import math
import time
from collections import deque
from typing import NamedTuple, TypeAlias

import numpy as np

from levysde import CaseError
from levysde.errors import quote
from levysde.support import ranks
from levysde.support.ranks import Comm, Progress
from montecarlo.chain.level import Level
from montecarlo.engines.base import BlockRunner, Engine
from montecarlo.engines.tally import STATISTICS, Tally
from montecarlo.execution.checkpoint import Checkpoint

_SMALLEST = 2048  # paths in the first blocks: 32 groups of lanes hide the cost of seeding
_BLOCK_COST = 2e7  # in steps: blocks stop growing at about a twentieth of a second
_MOST_BLOCKS = 1024  # between those sizes: on very long runs blocks grow again, as every rank adds them all
ROUND_SECONDS = 1.0  # between two exchanges of tallies, which take milliseconds
_WINDOW_COST = 8e8  # for each worker: how far past the first unfinished block the others may go
_MOST_CHECKPOINT_ROWS = 2000  # larger tables keep only the tallies that were asked for, to save memory
_LARGEST_PAYOFF = 1e70  # its fourth power still fits

BlockResult: TypeAlias = Tally | CaseError


class Block(NamedTuple):
    start: int
    paths: int


def _spacing(paths: int) -> int:
    """The distance from a checkpoint size of that many paths to the next."""
    return max(1 << paths.bit_length() >> 4, _SMALLEST)


def checkpoint_size(paths: float) -> int:
    """That many paths, rounded up to the next checkpoint size."""
    spacing = _spacing(math.ceil(paths))
    return math.ceil(paths / spacing) * spacing


class BlockScheduler:
    """Gives the tally of the first so many paths of any level, drawing only those not yet drawn."""

    def __init__(
        self,
        engine: Engine,
        seed: int,
        checkpoint: Checkpoint,
        comm: Comm,
        threads: int,
        progress: Progress | None,
    ) -> None:
        self.engine, self.checkpoint, self.comm = engine, checkpoint, comm
        self.seed, self.threads, self.progress = seed, threads, progress
        self.workers = sum(ranks.on_each(comm, lambda: threads))
        self.drawn = 0
        self._forecasts: dict[object, float] = {}
        self._work: dict[tuple[int, ...], float] = {}  # that has gone into each level
        self._runners: dict[Level, BlockRunner] = {}

    def expect(self, who: object, work: float) -> None:
        """Note a forecast, in steps, of one part of the run. Progress is a share of their sum."""
        self._forecasts[who] = work

    def _report(self, level: Level, paths: int) -> None:
        if self.progress:
            name = "Monte Carlo limit" if level.observation.is_limit else "Monte Carlo"
            expected = sum(self._forecasts.values())
            share = min(sum(self._work.values()) / expected, 1) if expected else None
            self.progress(f"{name}: {paths:,} paths at M = {level.refinement}", share)

    def tally(self, level: Level, paths: int) -> Tally:
        cost, rows = self.engine.cost(level), self.engine.rows(level)
        largest = max(1 << int(_BLOCK_COST / cost).bit_length() >> 1, _SMALLEST)

        def block_size(start: int) -> int:
            return max(min(_spacing(start), largest), _spacing(start) // _MOST_BLOCKS)

        usable = (
            tally
            for tally in self.checkpoint.tallies(level)
            if tally.paths == paths or (tally.paths < paths and tally.paths % block_size(tally.paths) == 0)
        )
        tally = max(usable, key=lambda tally: tally.paths, default=Tally(0, np.zeros((STATISTICS, rows))))
        end = tally.paths
        window, finished = deque[Block](), dict[Block, BlockResult]()
        while tally.paths < paths:
            while end < paths and (
                (len(window) - len(finished)) % self.workers
                or (end - tally.paths) * cost < _WINDOW_COST * self.workers
            ):
                window.append(Block(end, min(block_size(end), paths - end)))
                end += window[-1].paths
            finished |= self._round(level, [block for block in window if block not in finished])
            while window and window[0] in finished:
                part = finished.pop(window.popleft())
                if isinstance(part, CaseError):
                    raise part
                tally, self.drawn = tally + part, self.drawn + part.paths
                is_kept = rows <= _MOST_CHECKPOINT_ROWS and tally.paths == checkpoint_size(tally.paths)
                self.checkpoint.enter(level, tally, lasting=is_kept or tally.paths == paths)
            ranks.on_root(self.comm, self.checkpoint.save_if_due)
            self._work[level.key] = tally.paths * cost
            self._report(level, paths)
        return tally

    def _run_block(self, level: Level, block: Block) -> BlockResult:
        """An error is returned, so that the first in block order is the one reported."""
        payoff = self.engine.query.claim.payoff
        stream = np.random.SeedSequence(self.seed, spawn_key=(*level.key, block.start // _SMALLEST))
        try:
            tally = self._runners[level](stream, block.paths)
        except CaseError as error:
            return error
        if tally.largest.max() <= _LARGEST_PAYOFF:
            return tally
        return CaseError(
            f"payoff.f = {quote(payoff.text)} passes {_LARGEST_PAYOFF:g} on a path, so its moments "
            "overflow. Cap it with min(...), or rescale it."
        )

    def _round(self, level: Level, blocks: list[Block]) -> dict[Block, BlockResult]:
        """Deal the blocks out to the ranks. Each worker does one, and then as many as it has time for."""
        if level not in self._runners:
            self._runners[level] = ranks.on_all(self.comm, lambda: self.engine.prepare(level))
        deadline, first = time.monotonic() + ROUND_SECONDS, self.threads * ranks.size(self.comm)

        def in_time(place: int) -> BlockResult | None:
            late = place >= first and time.monotonic() > deadline
            return None if late else self._run_block(level, blocks[place])

        results = ranks.dealt(self.comm, in_time, range(len(blocks)), self.threads)
        return {block: result for block, result in zip(blocks, results, strict=True) if result}
