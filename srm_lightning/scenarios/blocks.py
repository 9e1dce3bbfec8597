"""Scenarios that are read or drawn a block at a time, and never held whole."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from srm_lightning.scenarios.laws import Law, Subset, draw, names_of
from srm_lightning.scenarios.table import Array

# A block has about this many cells. A streamed law's sample depends on it, so it must never change.
STREAM_CELLS = 2**20
# Ends the seed of a law's block, so that no other generator of the run has that seed.
BLOCK_DRAWS = 2


class StreamRows(NamedTuple):
    """Some of a stream's rows: their `numbers` from 0, (M,); their `values`, (M, K); and their `weights`, (M,)."""

    numbers: NDArray[np.int64]
    values: Array
    weights: Array

    def take(self, rows: Any) -> "StreamRows":
        return StreamRows(self.numbers[rows], self.values[rows], self.weights[rows])


def concatenate_rows(parts: Sequence[StreamRows]) -> StreamRows:
    return StreamRows(*map(np.concatenate, zip(*parts, strict=True)))


def rows_per_block(columns: int) -> int:
    return max(STREAM_CELLS // columns, 1)


class BlockReader(ABC):
    """A table of `count` rows, whose columns are the P&L of the institutions or the instruments in `names`."""

    names: tuple[str, ...]
    count: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def read(self, start: int, stop: int) -> Iterator[StreamRows]:
        """The rows with these numbers, in order, less any that have no weight."""


class LawBlockReader(BlockReader):
    """Each block has a generator of its own, so any rank can draw any block."""

    def __init__(self, law: Law, count: int, seed: int) -> None:
        self.law, self.count, self.seed = law, count, seed
        self.names = names_of(law)
        self.notes = (f"Streamed {count:,} test scenarios of {len(self.names)} institutions.",)

    def read(self, start: int, stop: int) -> Iterator[StreamRows]:
        # Some of a law's columns are drawn in the whole law's blocks, so that they stay the same scenarios.
        size = rows_per_block(len(names_of(self.law.law if isinstance(self.law, Subset) else self.law)))
        for first in range(start - start % size, stop, size):
            rng = np.random.default_rng([self.seed, first // size, BLOCK_DRAWS, BLOCK_DRAWS])
            pnl = draw(self.law, min(size, self.count - first), rng).pnl
            rows = StreamRows(np.arange(first, first + len(pnl)), pnl, np.ones(len(pnl)))
            yield rows.take(slice(max(start - first, 0), stop - first))
