"""Readers for scenarios that are read or drawn a block at a time, and are never held in memory all at once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from srm_lightning.scenarios.laws import Law, MarginalLaw, draw, get_law_names
from srm_lightning.scenarios.table import Array

# A block has about this many cells. The sample of a streamed law depends on it, so it must never change.
STREAM_CELLS = 2**20
# This number ends the seed of each block of a law, so that no other generator of the run has the same seed.
BLOCK_DRAWS = 2


class StreamRows(NamedTuple):
    """Some rows of a stream, as they were read or drawn.

    Attributes:
        numbers: The index of each row in the whole stream, with shape (M,).
        values: The P&L of each institution, or of one unit of each instrument, with shape (M, K).
        weights: The weight of each row, with shape (M,). They are not normalised.
    """

    numbers: NDArray[np.int64]
    values: Array
    weights: Array

    def take(self, rows: Any) -> "StreamRows":
        """Return the rows that a slice, a mask or an array of indices selects."""
        return StreamRows(self.numbers[rows], self.values[rows], self.weights[rows])


class BlockReader(ABC):
    """A table that can be read in blocks, any number of times.

    Attributes:
        names: The columns, which are institutions or instruments.
        count: The number of rows, including any that have no weight.
        notes: What was read, for the user.
        warnings: What looks wrong in the table.
    """

    names: tuple[str, ...]
    count: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def read(self, start: int, stop: int) -> Iterator[StreamRows]:
        """Yield the rows from `start` up to `stop`, in order, leaving out those that have no weight."""


class LawBlockReader(BlockReader):
    """A sample of `count` rows from a law. Each block has a generator of its own, so any rank can draw any block."""

    def __init__(self, law: Law, count: int, seed: int) -> None:
        self.law = law
        self.count = count
        self.seed = seed
        self.names = get_law_names(law)
        self.notes = (f"Streamed {count:,} test scenarios of {len(self.names)} institutions.",)

    def read(self, start: int, stop: int) -> Iterator[StreamRows]:
        """Draw the blocks that hold the rows from `start` up to `stop`, and yield those rows."""
        # A subset of a law's columns is drawn in the blocks of the whole law, so that it has the same scenarios.
        whole_law = self.law.law if isinstance(self.law, MarginalLaw) else self.law
        size = rows_per_block(len(get_law_names(whole_law)))
        for first in range(start - start % size, stop, size):
            rng = np.random.default_rng([self.seed, first // size, BLOCK_DRAWS, BLOCK_DRAWS])
            pnl = draw(self.law, min(size, self.count - first), rng).pnl
            rows = StreamRows(np.arange(first, first + len(pnl)), pnl, np.ones(len(pnl)))
            yield rows.take(slice(max(start - first, 0), stop - first))


def concatenate_rows(parts: Sequence[StreamRows]) -> StreamRows:
    """Join several sets of rows into one, in the given order."""
    return StreamRows(
        np.concatenate([part.numbers for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.weights for part in parts]),
    )


def rows_per_block(columns: int) -> int:
    """Return the number of rows in a block of a table with this many columns."""
    return max(STREAM_CELLS // columns, 1)
