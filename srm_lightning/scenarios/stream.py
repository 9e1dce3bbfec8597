"""Scenarios that don't fit in memory, and the working set of rows that represents them there.

The working set has two parts. The rows that matter to the answer keep their own weights, and a subsample of the other
rows shares the remaining weight. Sums over the working set then estimate sums over the stream, as in stratified
sampling. A row's chance to be in the subsample grows with its weight, so a heavy row is never missed. This is the
priority sampling of Duffield, Lund and Thorup.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.config.settings import LawSettings
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.errors import InputError
from srm_lightning.ranks import Ranks, rank_rows
from srm_lightning.scenarios.blocks import BlockReader, StreamRows, concatenate_rows, rows_per_block
from srm_lightning.scenarios.positions import build_position_matrix
from srm_lightning.scenarios.source import Block, ScenarioSource, build_source
from srm_lightning.scenarios.table import Array, Moments, ScenarioTable, is_total_of_others

T = TypeVar("T")

SUBSAMPLE_ROWS = 2**14
# The working set holds at least this many of the worst rows.
WORST_ROWS = 2**12
# A few numbers are kept for every row, which takes some tens of gigabytes at this many rows.
MAX_ROWS = 2_000_000_000
# The results for this many blocks are merged at once, which limits their memory and the size of a message.
BLOCKS_PER_MERGE = 16
# The fractional parts of the multiples of this number are spread evenly over any range of rows, and have no period.
GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class StreamSummary:
    """What the first pass over a stream finds.

    Attributes:
        row_count: The number of rows that have any weight.
        total_weight: The sum of their weights.
        has_counts: Whether the weights are whole numbers, and so count repeated draws.
        ends_with_total: Whether the last row is the sum of the others.
        moments: The moments of the institutions' P&L.
        checksums: A checksum for each column, to recognise the same scenarios later. The weights have the key "".
        subsample: The priority sample of the rows.
        worst_rows: The rows with the largest losses.
    """

    row_count: int
    total_weight: float
    has_counts: bool
    ends_with_total: bool
    moments: Moments
    checksums: dict[str, str]
    subsample: StreamRows
    worst_rows: StreamRows

    def count_draws(self, rows: StreamRows) -> Array:
        """Return the number of independent draws that each row represents."""
        return rows.weights if self.has_counts else np.ones(len(rows.weights))

    def build_working_set(self, kept: StreamRows, names: tuple[str, ...]) -> ScenarioTable:
        """Combine some rows with the subsample, which is reweighted to represent all the other rows.

        Args:
            kept: The rows that keep their own weights.
            names: The stream's columns.

        Returns:
            A table in the stream's order, whose labels are the numbers of the rows in the stream.
        """
        others = self.subsample.take(~np.isin(self.subsample.numbers, kept.numbers))
        missing_weight = max(self.total_weight - kept.weights.sum() - others.weights.sum(), 0.0)
        # That weight goes to the light rows, which were chosen by chance, and makes their weights about equal.
        room = np.maximum(_priorities(self.subsample).min() - others.weights, np.finfo(float).eps * others.weights)
        factors = np.r_[np.ones(len(kept.weights)), 1 + missing_weight * (room / room.sum()) / others.weights]
        rows = concatenate_rows([kept, others])
        weights = rows.weights * factors / self.total_weight
        table = ScenarioTable(rows.values, names, weights, rows.numbers, draws=self.count_draws(rows) * factors)
        return table.take(rows.numbers.argsort())


@dataclass(frozen=True, eq=False)
class StreamBlock(Block):
    """A block of a stream, together with its `rows` as they were read."""

    rows: StreamRows


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamSource(ScenarioSource):
    """Scenarios that are read or drawn again in every pass. `evaluation` and `raw` hold only the working set.

    Attributes:
        reader: Reads or draws the blocks.
        summary: What the first pass found.
    """

    reader: BlockReader
    summary: StreamSummary

    @classmethod
    def from_summary(
        cls,
        settings: TableSettings | LawSettings,
        reader: BlockReader,
        summary: StreamSummary,
        positions: pd.DataFrame | None,
    ) -> Self:
        """Build the source whose working set has the rows with the largest losses, and the reader's notes."""
        raw = summary.build_working_set(summary.worst_rows, reader.names)
        raw = replace(raw, notes=reader.notes, warnings=reader.warnings)
        evaluation = replace(build_source(settings, 0, raw, positions).evaluation, moments=summary.moments)
        return cls(settings, evaluation, evaluation, raw=raw, positions=positions, reader=reader, summary=summary)

    def with_working_set(self, kept: StreamRows) -> Self:
        """Return the same source with a new working set, which has these rows and the subsample."""
        rebuilt = self.from_summary(self.settings, self.reader, replace(self.summary, worst_rows=kept), self.positions)
        evaluation = replace(rebuilt.evaluation, notes=self.evaluation.notes, warnings=self.evaluation.warnings)
        training = evaluation if self.law is None else self.training
        return replace(self, training=training, evaluation=evaluation, raw=rebuilt.raw)

    @property
    def is_streamed(self) -> bool:
        """Whether `evaluation` holds only a weighted subset of the scenarios, which it does."""
        return True

    @property
    def cell_count(self) -> int:
        """The number of rows in the whole stream, times the number of institutions."""
        return self.summary.row_count * len(self.evaluation.names)

    @property
    def min_kept_fraction(self) -> float:
        """The fraction of the stream that a working set should hold at least, from the worst row downwards."""
        return WORST_ROWS / self.summary.row_count

    def reduce_blocks(
        self, function: Callable[[StreamBlock], T], merge: Callable[[list[T]], T], ranks: Ranks, label: str = "proving"
    ) -> T:
        """Make one pass over the stream, as `ScenarioSource.reduce_blocks` describes. Every rank must call this.

        The progress bar shows the `label`.
        """
        merged: list[T] = []
        pending: list[T] = []

        def visit(rows: StreamRows) -> None:
            pending.append(function(self._build_block(rows)))
            if len(pending) == BLOCKS_PER_MERGE:
                merged.append(merge(pending))
                pending.clear()

        _visit_blocks(self.reader, len(self.evaluation.names), visit, ranks, label)
        if pending:
            merged.append(merge(pending))
        return merge(ranks.gather_lists(merged))

    @cached_property
    def _holdings(self) -> Array | None:
        return _holdings_matrix(self.reader, self.positions)

    def _build_block(self, rows: StreamRows) -> StreamBlock:
        return StreamBlock(
            pnl=_members_pnl(rows, self._holdings),
            instrument_pnl=rows.values[:, :0] if self.positions is None else rows.values,
            weights=rows.weights,
            probabilities=rows.weights / self.summary.total_weight,
            counts=self.summary.count_draws(rows),
            rows=rows,
        )


def summarise_stream(reader: BlockReader, positions: pd.DataFrame | None, ranks: Ranks) -> StreamSummary:
    """Make the first pass over a stream. Every rank must call this function.

    Args:
        reader: The stream.
        positions: The members' positions, if the stream's columns are instruments.
        ranks: The processes that share the pass. Their number affects the result only through rounding.

    Returns:
        The moments, the checksums, the subsample and the worst rows.

    Raises:
        InputError: If the stream has too many rows or none, or its P&L overflows.
    """
    if reader.count > MAX_ROWS:
        raise InputError(f"There are {reader.count:,} scenarios, and the limit for a stream is {MAX_ROWS:,}.")
    holdings = _holdings_matrix(reader, positions)
    ranks.connect()
    head = ranks.run_on_rank_zero(lambda: _read_head(reader))
    # Measured from a median, a constant column has a deviation of exactly zero, and no sum loses digits.
    origin = np.median(_members_pnl(head, holdings), axis=0)
    no_rows = head.take(slice(0))
    subsample = _TopRows(SUBSAMPLE_ROWS, no_rows)
    worst_rows = _TopRows(WORST_ROWS, no_rows)
    local_sums: list[_BlockSums] = []

    def visit(rows: StreamRows) -> None:
        centred = _members_pnl(rows, holdings) - origin
        local_sums.append(_sum_block(rows, centred))
        subsample.add(rows, _priorities(rows))
        worst_rows.add(rows, -np.minimum(centred, 0, out=centred).sum(1))

    _visit_blocks(reader, len(origin), visit, ranks, "measuring")
    sums = [block for rank_sums in ranks.run_on_all(lambda: local_sums) for block in rank_sums]
    total_weight = float(np.sum([block.weight for block in sums]))
    checksums = np.sum([block.checksums for block in sums], axis=0).tolist()
    moments = _compute_moments(sums, origin, total_weight)
    return StreamSummary(
        row_count=sum(block.row_count for block in sums),
        total_weight=total_weight,
        has_counts=all(block.has_whole_weights for block in sums),
        ends_with_total=is_total_of_others(origin + sums[-1].last_row, moments.mean * total_weight),
        moments=moments,
        checksums={name: f"{value:x}" for name, value in zip((*reader.names, ""), checksums, strict=True)},
        subsample=subsample.gather(ranks),
        worst_rows=worst_rows.gather(ranks),
    )


def _visit_blocks(
    reader: BlockReader, member_count: int, visit: Callable[[StreamRows], None], ranks: Ranks, label: str
) -> None:
    """Call `visit` on each of this rank's blocks. After each block, the ranks exchange any error or signal."""
    ranks.connect()
    blocks = _read_blocks(reader, rank_rows(reader.count, ranks.rank, ranks.world_size), member_count)
    with ranks.open_progress_bar() if ranks.rank == 0 else nullcontext() as bar:

        def visit_next_block() -> bool:
            rows = next(blocks, None)
            if rows is not None and len(rows.numbers):
                visit(rows)
                if bar is not None:
                    bar.advance(label, (int(rows.numbers[-1]) + 1) * ranks.world_size, reader.count)
            return rows is not None

        while any(ranks.run_on_all(visit_next_block)):
            pass


def _read_blocks(reader: BlockReader, rows: slice, member_count: int) -> Iterator[StreamRows]:
    """Yield a range of rows in blocks. A block of a few instruments is cut up if its members' P&L would be large."""
    size = rows_per_block(member_count)
    for block in reader.read(rows.start, rows.stop):
        for start in range(0, max(len(block.numbers), 1), size):
            yield block.take(slice(start, start + size))


def _read_head(reader: BlockReader) -> StreamRows:
    """Read the first rows that have any weight."""
    for rows in reader.read(0, reader.count):
        if len(rows.numbers):
            return rows.take(slice(WORST_ROWS))
    raise InputError("No scenario is left: every row has a gap, or a weight of 0.")


def _holdings_matrix(reader: BlockReader, positions: pd.DataFrame | None) -> Array | None:
    """Return the matrix, (K, N), that turns the instruments' P&L into the members', or None without positions."""
    return None if positions is None else build_position_matrix(positions, reader.names).T


def _members_pnl(rows: StreamRows, holdings: Array | None) -> Array:
    return rows.values if holdings is None else rows.values @ holdings


def _priorities(rows: StreamRows) -> Array:
    """Return each row's weight divided by a number that is spread evenly between 0 and 1."""
    return rows.weights / (1 - rows.numbers.astype(np.float64) * GOLDEN_RATIO % 1)


class _TopRows:
    """The `count` rows with the highest scores so far. The other rows are dropped once there are twice as many."""

    def __init__(self, count: int, no_rows: StreamRows) -> None:
        self._count = count
        self._lowest_score = -np.inf
        self._parts: list[tuple[StreamRows, Array]] = [(no_rows, np.empty(0))]  # A rank may never add a row.

    def add(self, rows: StreamRows, scores: Array) -> None:
        """Keep those of the rows that may be among the highest."""
        candidates = np.flatnonzero(scores > self._lowest_score)
        self._parts.append((rows.take(candidates), scores[candidates]))
        if sum(len(part_scores) for _, part_scores in self._parts) > 2 * self._count:
            _, top_scores = self._prune()
            self._lowest_score = top_scores.min()

    def gather(self, ranks: Ranks) -> StreamRows:
        """Return the rows with the highest scores on any rank. Every rank must call this method."""
        self._parts = ranks.run_on_all(self._prune)
        rows, _ = self._prune()
        return rows

    def _prune(self) -> tuple[StreamRows, Array]:
        """Drop all but the highest rows, and return those with their scores. Earlier rows win ties."""
        rows = concatenate_rows([part_rows for part_rows, _ in self._parts])
        scores = np.concatenate([part_scores for _, part_scores in self._parts])
        order = np.lexsort((rows.numbers, -scores))[: self._count]
        self._parts = [(rows.take(order), scores[order])]
        return self._parts[0]


class _BlockSums(NamedTuple):
    """One block's part of the summary. The P&L in it is measured from a common origin."""

    weighted_sum: Array
    weighted_squares: Array
    weight: float
    row_count: int
    checksums: NDArray[np.uint64]
    has_whole_weights: bool
    lowest_total: float
    highest_total: float
    last_row: Array


def _sum_block(rows: StreamRows, centred_pnl: Array) -> _BlockSums:
    weights = rows.weights
    totals = centred_pnl.sum(1)
    return _BlockSums(
        weighted_sum=weights @ centred_pnl,
        weighted_squares=weights @ np.square(centred_pnl),
        weight=weights.sum(),
        row_count=len(weights),
        checksums=np.r_[_checksums(rows.values, rows.numbers), _checksums(weights[:, None], rows.numbers)],
        has_whole_weights=bool((weights == weights.round()).all()),
        lowest_total=totals.min(),
        highest_total=totals.max(),
        last_row=centred_pnl[-1].copy(),
    )


def _compute_moments(sums: list[_BlockSums], origin: Array, total_weight: float) -> Moments:
    mean = np.sum([block.weighted_sum for block in sums], axis=0) / total_weight
    mean_square = np.sum([block.weighted_squares for block in sums], axis=0) / total_weight
    std = np.sqrt(np.maximum(mean_square - mean**2, 0))
    if not np.isfinite(std).all():
        raise InputError("The P&L is too large to compute with. Restate it in other units.")
    lowest_total = min(block.lowest_total for block in sums) + origin.sum()
    highest_total = max(block.highest_total for block in sums) + origin.sum()
    return Moments(origin + mean, std, (lowest_total, highest_total))


def _checksums(values: Array, numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    """Return a checksum for each column of `values`.

    It is a sum that wraps around, so it is exact in any order. The bits of each cell are mixed with the number of its
    row, so that a change of sign or of order changes the sum too.
    """
    bits = values.view(np.uint64)
    mixed = bits >> np.uint64(32)
    mixed ^= bits
    sums: NDArray[np.uint64] = np.einsum("i,ik->k", (2 * numbers + 1).astype(np.uint64), mixed)
    return sums
