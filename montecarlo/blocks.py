"""Runs a level's blocks on all ranks and threads, with a result that depends on neither.

A block's size and its random stream follow from (seed, level, index), and the blocks' tallies are
added in the order of their indices.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count, dropwhile
from typing import NamedTuple

import numpy as np

from levysde import CaseError, ranks
from levysde.errors import shown
from levysde.ranks import Comm, Progress
from montecarlo.engine import BlockRunner, Engine
from montecarlo.ledger import Ledger
from montecarlo.scheme import Level
from montecarlo.tally import STATISTICS, Tally

_SMALLEST = 2048  # paths in the first blocks
_BLOCKS_OF_A_SIZE = 8  # after which the size doubles
_BLOCK_COST = 3e7  # in steps: the size stops doubling at about a twentieth of a second
_ROUND_COST = 4e8  # for each worker, between two exchanges of tallies


class Block(NamedTuple):
    number: int
    start: int
    paths: int


class Sampling:
    """Gives the tally of the first so many paths of any level, drawing only those not yet drawn."""

    def __init__(
        self, engine: Engine, ledger: Ledger, comm: Comm, threads: int, progress: Progress | None
    ) -> None:
        self.engine, self.ledger, self.comm, self.threads, self.progress = (
            engine,
            ledger,
            comm,
            threads,
            progress,
        )
        self.workers = sum(ranks.on_each(comm, lambda: threads))
        self.drawn = 0
        self._runners: dict[Level, BlockRunner] = {}
        self._cut_short: dict[tuple[Level, int], Tally] = {}

    def cost(self, level: Level) -> float:
        return self.engine.scheme.cost(level) * self.engine.slowness

    def _blocks(self, level: Level, after: int = 0) -> Iterator[Block]:
        """The blocks, from the one that holds path number `after`."""
        start, paths = 0, _SMALLEST
        for number in count(0, _BLOCKS_OF_A_SIZE):
            if 2 * paths * self.cost(level) > _BLOCK_COST:
                first = max(after - start, 0) // paths
                yield from (Block(number + k, start + k * paths, paths) for k in count(first))
            same_size = (Block(number + k, start + k * paths, paths) for k in range(_BLOCKS_OF_A_SIZE))
            yield from dropwhile(lambda block: block.start + block.paths <= after, same_size)
            start, paths = start + _BLOCKS_OF_A_SIZE * paths, 2 * paths

    def whole_blocks(self, level: Level, paths: float) -> int:
        """That many paths, rounded up to the end of a block."""
        block = next(self._blocks(level, max(int(paths) - 1, 0)))
        return block.start + block.paths

    def tally(self, level: Level, paths: int) -> Tally:
        if (level, paths) in self._cut_short:
            return self._cut_short[level, paths]
        tally = self.ledger.latest(level, paths) or Tally(0, np.zeros((STATISTICS, self.engine.rows(level))))
        blocks, first = self._blocks(level, tally.paths), tally.paths
        while tally.paths < paths:
            batch = self._next_round(level, blocks, paths)
            wanted = [block._replace(paths=min(block.paths, paths - block.start)) for block in batch]
            for block, part in zip(batch, self._run(level, wanted), strict=True):
                tally = tally + part
                if part.paths < block.paths:
                    self._cut_short[level, paths] = tally
                else:
                    self.ledger.advance(level, tally)
            self._check_range(tally)
            ranks.on_root(self.comm, self.ledger.save_if_due)
            if self.progress:
                name = "the limit" if level.terminal else "Monte Carlo"
                self.progress(
                    f"{name}: {paths:,} paths at M = {level.refinement}",
                    (tally.paths - first) / (paths - first),
                )
        self.ledger.keep(level)
        return tally

    def _next_round(self, level: Level, blocks: Iterator[Block], paths: int) -> list[Block]:
        batch: list[Block] = []
        for block in blocks:
            batch.append(block)
            end = block.start + block.paths
            enough = (end - batch[0].start) * self.cost(level) >= _ROUND_COST * self.workers
            if end >= paths or (enough and len(batch) % self.workers == 0):
                break
        return batch

    def _run(self, level: Level, batch: list[Block]) -> list[Tally]:
        size = ranks.size(self.comm)

        def one(block: Block) -> Tally | CaseError:
            key = (level.terminal, level.coupled, level.refinement, block.number)
            try:
                return self._runners[level](
                    np.random.SeedSequence(self.engine.case.seed, spawn_key=key), block.paths
                )
            except CaseError as error:  # kept, so that the first in block order is the one reported
                return error

        def mine() -> list[Tally | CaseError]:
            if level not in self._runners:
                self._runners[level] = self.engine.prepare(level)
            share = batch[ranks.rank(self.comm) :: size]
            if self.threads == 1 or len(share) < 2:
                return [one(block) for block in share]
            with ThreadPoolExecutor(self.threads) as pool:
                return list(pool.map(one, share))

        shares = ranks.on_each(self.comm, mine)
        tallies = []
        for k in range(len(batch)):
            outcome = shares[k % size][k // size]
            if isinstance(outcome, CaseError):
                raise outcome
            tallies.append(outcome)
        self.drawn += sum(block.paths for block in batch)
        return tallies

    def _check_range(self, tally: Tally) -> None:
        if tally.sums[-1].max() > 1e70:
            raise CaseError(
                f"payoff.f = {shown(self.engine.case.payoff.text)} reaches {tally.sums[-1].max():.3g} on a path, "
                "so its moments overflow. Cap it with min(...), or rescale it."
            )
