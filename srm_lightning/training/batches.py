"""Drawing batches from a table, stratified by the system's P&L."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from srm_lightning.problem.sample import Sample, ranks
from srm_lightning.scenarios.table import Array, Scenarios

# With no batch size set, a table this small is one batch, and a larger one is drawn from.
FULL_BATCH_ROWS = 2048
BATCH_ROWS = 512


class BatchSampler:
    """Batches whose weighted means are unbiased for the table's. With `favour_tails` the worst rows come more often."""

    def __init__(self, table: Scenarios, favour_tails: bool) -> None:
        self.table, self.sample, self.favour_tails = table, Sample.of(table), favour_tails

    def batches(self, size: int | None, count: int, rng: np.random.Generator) -> Iterator[Sample]:
        """This rank's share of `count` batches of `size` rows."""
        rows = len(self.table)
        size = size or (rows if rows <= FULL_BATCH_ROWS else BATCH_ROWS)
        if size >= rows:
            yield from [self.sample.shard()] * count
            return
        rank, world = ranks()
        own = slice(rank, None, world)
        for _ in range(count):
            # One draw from each of `size` equally likely bands of the system's P&L. The hinge and the density's
            # mean are not linear in the batch, so its noise would bias them.
            levels = (np.arange(size) + rng.random(size)) * (self._cumulative[-1] / size)
            drawn = self._by_total[self._cumulative.searchsorted(levels).clip(max=rows - 1)]
            weights = self.sample.weights.numpy()[drawn] / self._chances[drawn]
            pnl, weights = self.table.pnl[drawn[own]], weights[own] / weights.sum()
            yield Sample(torch.from_numpy(pnl), torch.from_numpy(weights), world > 1)

    @cached_property
    def _by_total(self) -> NDArray[np.intp]:
        return np.argsort(self.table.pnl.sum(1), kind="stable")

    @cached_property
    def _cumulative(self) -> Array:
        return self._chances[self._by_total].cumsum()

    @cached_property
    def _chances(self) -> Array:
        """Each row's chance of being drawn.

        The stress density can rest on a few rows, which a plain batch would seldom hold. So to favour the tails, half
        of the chance goes by the probability, and half by 1 / rank of the system's loss or of the worst own loss.
        """
        if not self.favour_tails:
            return self.table.probabilities
        sample = self.sample
        mean = sample.expect(sample.pnl)
        (size,) = sample.accumulate(lambda _, block: [block.expect((block.pnl - mean).abs_())])
        worst = sample.map(lambda _, block: ((block.pnl - mean) / size.clamp_min(1e-300)).amin(1))
        harmonic = 1 / np.arange(1, len(sample) + 1)
        chances = self.table.probabilities / 2
        for order in (self._by_total, worst.argsort(stable=True).numpy()):
            chances[order] += harmonic / (4 * harmonic.sum())
        return chances
