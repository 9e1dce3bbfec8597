"""A stream, and the few rows that stand for it in memory.

Those are the rows that matter, each with its own weight, and `stand-ins` for all the others, which share the rest of
the weight. Sums over them estimate those over the stream, as in stratified sampling. A row's chance to be a stand-in
grows with its weight, so a heavy row is never missed: this is the priority sampling of Duffield, Lund and Thorup.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from srm_lightning.errors import InputError
from srm_lightning.scenarios.blocks import BlockReader, StreamRows, concatenate_rows
from srm_lightning.scenarios.passes import Passes
from srm_lightning.scenarios.positions import quantities
from srm_lightning.scenarios.table import Array, Moments, ScenarioTable

STAND_INS = 2**14
WORST_ROWS = 2**12
# A few numbers are kept for every row, which at this many take some tens of gigabytes.
MAX_ROWS = 2_000_000_000
# The multiples of this, less their whole parts, are spread evenly over any stretch of rows, and have no period.
GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Stream:
    """What the first pass over the `blocks` found.

    Attributes:
        rows, weight: The number of rows that have any weight, and the sum of their weights.
        has_counts: Whether the weights are whole numbers, which count repeated rows.
        checksums: Of each column, by which to know the same scenarios again. That of the weights is under "".
        worst: The rows with the largest losses.
    """

    blocks: BlockReader
    positions: pd.DataFrame | None
    rows: int
    weight: float
    has_counts: bool
    moments: Moments
    checksums: dict[str, str]
    stand_ins: StreamRows
    worst: StreamRows

    @cached_property
    def _held(self) -> Array | None:
        return _held(self.blocks, self.positions)

    def pnl(self, rows: StreamRows) -> Array:
        """The members' P&L."""
        return rows.values if self._held is None else rows.values @ self._held

    def counts(self, rows: StreamRows) -> Array:
        return rows.weights if self.has_counts else np.ones(len(rows.weights))

    def reduced(self, kept: StreamRows) -> ScenarioTable:
        """The `kept` rows and the stand-ins, labelled with their numbers. The columns are those of the blocks."""
        others = self.stand_ins.take(~np.isin(self.stand_ins.numbers, kept.numbers))
        # The weight of the rows left out goes to the stand-ins that were chosen by chance, and about evens them up.
        left_out = max(self.weight - kept.weights.sum() - others.weights.sum(), 0.0)
        room = np.maximum(_priority(self.stand_ins).min() - others.weights, np.finfo(float).eps * others.weights)
        factors = np.r_[np.ones(len(kept.weights)), 1 + left_out * (room / room.sum()) / others.weights]
        rows = concatenate_rows([kept, others])
        order = rows.numbers.argsort()
        weights, draws = rows.weights * factors / self.weight, self.counts(rows) * factors
        table = ScenarioTable(rows.values, self.blocks.names, weights, rows.numbers, self.blocks.notes, draws=draws)
        return replace(table.take(order), warnings=self.blocks.warnings)


def _priority(rows: StreamRows) -> Array:
    """Each row's weight, over a number that is spread evenly between 0 and 1."""
    return rows.weights / (1 - rows.numbers.astype(np.float64) * GOLDEN_RATIO % 1)


def _held(blocks: BlockReader, positions: pd.DataFrame | None) -> Array | None:
    return None if positions is None else quantities(positions, blocks.names).T


class _Highest:
    """The `count` rows with the highest scores so far. Others are dropped only once there are twice as many."""

    def __init__(self, count: int) -> None:
        self.count, self._least = count, -np.inf
        self._parts: list[tuple[StreamRows, Array]] = []

    def add(self, rows: StreamRows, scores: Array) -> None:
        is_high = np.flatnonzero(scores > self._least)
        self._parts.append((rows.take(is_high), scores[is_high]))
        if sum(len(scores) for _, scores in self._parts) > 2 * self.count:
            self._least = self.best()[1].min()

    def best(self) -> tuple[StreamRows, Array]:
        """With their scores."""
        rows, scores = (
            concatenate_rows([rows for rows, _ in self._parts]),
            np.concatenate([each for _, each in self._parts]),
        )
        order = np.lexsort((rows.numbers, -scores))[: self.count]
        self._parts = [(rows.take(order), scores[order])]
        return self._parts[0]


def survey(blocks: BlockReader, positions: pd.DataFrame | None) -> Stream:
    """The first pass. Its answer doesn't depend on the number of ranks, but for rounding."""
    if blocks.count > MAX_ROWS:
        raise InputError(f"There are {blocks.count:,} scenarios, and the limit for a stream is {MAX_ROWS:,}.")
    passes, held = Passes.current(), _held(blocks, positions)
    passes.join()
    head = passes.leaders(lambda: _first_block(blocks))
    # Measured from a median, a constant column has a deviation of exactly zero, and no sum loses digits.
    origin = np.median(head.values if held is None else head.values @ held, axis=0)
    stand_ins, worst = _Highest(STAND_INS), _Highest(WORST_ROWS)
    for each in (stand_ins, worst):  # a rank may have no row with any weight
        each.add(head.take(slice(0)), np.empty(0))
    sums: list[Any] = []

    def visit(rows: StreamRows) -> None:
        centred = (rows.values if held is None else rows.values @ held) - origin
        weights, totals = rows.weights, centred.sum(1)
        bits = np.r_[_checksums(rows.values, rows.numbers), _checksums(weights[:, None], rows.numbers)]
        are_whole = (weights == weights.round()).all()
        moments = (weights @ centred, weights @ np.square(centred), weights.sum(), len(weights))
        sums.append((*moments, bits, are_whole, totals.min(), totals.max()))
        stand_ins.add(rows, _priority(rows))
        worst.add(rows, -np.minimum(centred, 0, out=centred).sum(1))

    passes.over(blocks, len(origin), "measuring", visit)
    told = passes.everyones(lambda: (sums, stand_ins.best(), worst.best()))
    for rank, (_, their_stand_ins, their_worst) in enumerate(told):
        if rank != passes.rank:
            stand_ins.add(*their_stand_ins)
            worst.add(*their_worst)
    first, second, weight, count, bits, are_whole, least, most = (
        np.array(column) for column in zip(*(block for each in told for block in each[0]), strict=True)
    )
    mean = first.sum(0) / weight.sum()
    std = np.sqrt(np.maximum(second.sum(0) / weight.sum() - mean**2, 0))
    if not np.isfinite(std).all():
        raise InputError("The P&L is too large to compute with. Restate it in other units.")
    moments = Moments(origin + mean, std, (least.min() + origin.sum(), most.max() + origin.sum()))
    checksums = {name: f"{value:x}" for name, value in zip((*blocks.names, ""), bits.sum(0).tolist(), strict=True)}
    rows = passes.leaders(lambda: (stand_ins.best()[0], worst.best()[0]))
    return Stream(
        blocks, positions, int(count.sum()), float(weight.sum()), bool(are_whole.all()), moments, checksums, *rows
    )


def _checksums(values: Array, numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    """For each column, a sum that wraps around, and so is exact in any order. A cell's bits are mixed with its row's
    number, so that a change of sign or of order shows too.
    """
    bits = values.view(np.uint64)
    mixed = bits >> np.uint64(32)
    mixed ^= bits
    sums: NDArray[np.uint64] = np.einsum("i,ik->k", (2 * numbers + 1).astype(np.uint64), mixed)
    return sums


def _first_block(blocks: BlockReader) -> StreamRows:
    for rows in blocks.read(0, blocks.count):
        if len(rows.numbers):
            return rows.take(slice(WORST_ROWS))
    raise InputError("No scenario is left: every row has a gap, or a weight of 0.")
