"""Drawing batches from a table, stratified by the system's P&L."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from srm_lightning.problem.sample import Sample, ranks
from srm_lightning.ranks import rank_rows
from srm_lightning.scenarios.table import Array, ScenarioTable

# With no batch size set, a table this small is one batch, and a larger one is drawn from.
FULL_BATCH_ROWS = 2048
BATCH_ROWS = 512
# A rank that has fewer rows of a batch than this adds some of weight zero, so that any network can run.
LEAST_ROWS = 2


class BatchSampler:
    """Batches whose weighted means are unbiased for the table's. With `favour_tails` the worst rows come more often.

    Every rank draws the same rows, and takes those that lie in its own share of the table.
    """

    def __init__(self, table: ScenarioTable) -> None:
        self._pnl, self._probabilities = table.pnl, table.probabilities
        self._first = 0  # the row of the table that `_pnl` starts with
        self._cumulative: dict[bool, Array] = {}

    def keep_share(self, rows: slice, pnl: Array) -> None:
        """Hold only `pnl`, which is these `rows` of the table, and a few numbers for each of the others."""
        _ = self._by_total, self._tail_chances
        self._pnl, self._first = pnl, rows.start

    def batches(self, size: int | None, count: int, rng: np.random.Generator, favour_tails: bool) -> Iterator[Sample]:
        """This rank's share of `count` batches of `size` rows."""
        rows, (rank, world) = len(self._probabilities), ranks()
        size, own = size or (rows if rows <= FULL_BATCH_ROWS else BATCH_ROWS), rank_rows(rows, rank, world)
        pnl = self._pnl[own.start - self._first : own.stop - self._first]
        if size >= rows:
            yield from [Sample(torch.from_numpy(pnl), torch.from_numpy(self._probabilities[own]), world > 1)] * count
            return
        chances = self._tail_chances if favour_tails else self._probabilities
        if favour_tails not in self._cumulative:
            self._cumulative[favour_tails] = chances[self._by_total].cumsum()
        cumulative = self._cumulative[favour_tails]
        for _ in range(count):
            # One draw from each of `size` equally likely bands of the system's P&L. The hinge and the density's
            # mean are not linear in the batch, so its noise would bias them.
            levels = (np.arange(size) + rng.random(size)) * (cumulative[-1] / size)
            drawn = self._by_total[cumulative.searchsorted(levels).clip(max=rows - 1)]
            weights = self._probabilities[drawn] / chances[drawn]
            is_own = (own.start <= drawn) & (drawn < own.stop)
            drawn, weights = drawn[is_own] - own.start, weights[is_own] / weights.sum()
            if world > 1 and len(drawn) < LEAST_ROWS:
                drawn, weights = np.r_[drawn, [0] * LEAST_ROWS], np.r_[weights, [0] * LEAST_ROWS]
            yield Sample(torch.from_numpy(pnl[drawn]), torch.from_numpy(weights), world > 1)

    @cached_property
    def _by_total(self) -> NDArray[np.intp]:
        return np.argsort(self._pnl.sum(1), kind="stable")

    @cached_property
    def _tail_chances(self) -> Array:
        """Each row's chance of being drawn, if the tails are favoured.

        The stress density can rest on a few rows, which a plain batch would seldom hold. So half of the chance goes by
        the probability, and half by 1 / rank of the system's loss or of the worst own loss.
        """
        sample = Sample(torch.from_numpy(self._pnl), torch.from_numpy(self._probabilities))
        mean = sample.expect(sample.pnl)
        (size,) = sample.accumulate(lambda _, block: [block.expect((block.pnl - mean).abs_())])
        worst = sample.map(lambda _, block: ((block.pnl - mean) / size.clamp_min(1e-300)).amin(1))
        harmonic = 1 / np.arange(1, len(sample) + 1)
        chances = self._probabilities / 2
        for order in (self._by_total, worst.argsort(stable=True).numpy()):
            chances[order] += harmonic / (4 * harmonic.sum())
        return chances
