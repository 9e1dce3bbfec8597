"""The DataModule, and the stratified sampler that draws its batches."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningDataModule

from srm_lightning.config.validation import validate
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.ranks import rank_rows
from srm_lightning.scenarios.laws import draw
from srm_lightning.scenarios.loading import as_settings, load_scenarios, take_positions
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.scenarios.table import Array, ScenarioTable

# If no batch size is set, a table of up to FULL_BATCH_ROWS is one batch, and a larger one gives batches of BATCH_ROWS.
FULL_BATCH_ROWS = 2048
BATCH_ROWS = 512
# A rank that has fewer rows of a batch than this adds rows of weight zero, so that any network can run.
MIN_ROWS_PER_RANK = 2
# The last number in the seed of an epoch's fresh draws. NumPy pads a seed with zeros, so without it the first epoch's
# generator would be the one that the run's seed alone gives.
FRESH_DRAWS_SEED = 1


class Batching(NamedTuple):
    """The way in which a stage's batches are drawn.

    Attributes:
        size: The number of rows in a batch over all ranks together, or None for the default.
        steps: The number of batches in an epoch.
        favour_tails: Whether to draw the worst rows more often, with weights that correct for it.
        stage_index: 0 for the primal stage and 1 for the dual. It is part of the seed, so each draws different batches.
        stratify: Whether to stratify each batch. Otherwise the rows are shuffled, and the tails are never favoured.
    """

    size: int | None = None
    steps: int = 50
    favour_tails: bool = False
    stage_index: int = 0
    stratify: bool = True


class ScenarioDataModule(LightningDataModule):
    """Scenarios to train on, and an evaluation sample to validate and predict on.

    A batch depends only on the seed, the stage and the epoch. A resumed run therefore sees the same rows, and any
    number of ranks divide the same batch among them.

    Args:
        scenarios: A DataFrame, an array, a tensor, a path or a `Law`; or None, with a `kind` among the options.
        seed: The seed of the draws and the batches. The default is that of `seed_everything`, or else 0.
        **options: The keys of the config's `scenarios`, such as `n_train`, `fresh` or `positions`.

    Attributes:
        evaluation: The evaluation sample, on which to build the `Problem`.

    Example:
        >>> data = ScenarioDataModule(kind="beta", institutions=3, n_train=100, n_test=40)
        >>> data.evaluation.pnl.shape
        (40, 3)
    """

    def __init__(self, scenarios: Any = None, *, seed: int | None = None, **options: Any) -> None:
        super().__init__()
        self.seed = validate({"seed": seed}).seed
        if not isinstance(scenarios, ScenarioSource):
            section, table = as_settings(scenarios, options)
            positions = take_positions(section)
            settings = validate({"scenarios": section}).scenarios
            scenarios = load_scenarios(settings, self.seed, table, positions=positions)
        self.source: ScenarioSource = scenarios
        self.evaluation = self.source.evaluation
        # These count the rows of all ranks, even after this rank has dropped the others' rows.
        self.evaluation_rows = len(self.source.evaluation)
        self._training_rows = len(self.source.training)
        self._sampler = BatchSampler(self.source.training)
        self._evaluation_shard: Sample | None = None

    def train_dataloader(self) -> Iterable[Sample]:
        """Return this rank's part of each training batch, drawn as the module's `batching` says."""
        trainer = self.trainer
        module = None if trainer is None else trainer.lightning_module
        batching = getattr(module, "batching", Batching())

        def draw_epoch() -> Iterator[Sample]:
            if trainer is None:
                return self.batches(batching, epoch=0)
            return self.batches(batching, trainer.current_epoch, trainer.global_rank, trainer.world_size)

        return _Loader(batching.steps, draw_epoch)

    def val_dataloader(self) -> Iterable[Sample]:
        """Return this rank's rows of the evaluation sample as one batch.

        The bounds need all the rows at once, and a DistributedSampler would pad them with duplicates.
        """

        def take_shard() -> list[Sample]:
            if self.trainer is None:
                return [self.evaluation_shard()]
            return [self.evaluation_shard(self.trainer.global_rank, self.trainer.world_size)]

        return _Loader(1, take_shard)

    def test_dataloader(self) -> Iterable[Sample]:
        """Return the same batch as `val_dataloader`."""
        return self.val_dataloader()

    def predict_dataloader(self) -> Iterable[Sample]:
        """Return the same batch as `val_dataloader`."""
        return self.val_dataloader()

    def batches(self, batching: Batching, epoch: int, rank: int = 0, world_size: int = 1) -> Iterator[Sample]:
        """Return an iterator over a rank's part of each batch of an epoch."""
        seed = [self.seed, batching.stage_index, epoch]
        sampler = self._sampler
        if self.source.fresh and self.source.law is not None:
            table = draw(self.source.law, self._training_rows, np.random.default_rng([*seed, FRESH_DRAWS_SEED]))
            sampler = BatchSampler(table)
        return sampler.draw_batches(batching, np.random.default_rng(seed), rank, world_size)

    def evaluation_shard(self, rank: int = 0, world_size: int = 1) -> Sample:
        """Return a rank's rows of the evaluation sample. After `keep_shard`, these are the rows that it kept."""
        if self._evaluation_shard is not None:
            return self._evaluation_shard
        return Sample.from_table(self.evaluation).shard(rank, world_size)

    def keep_shard(self, rank: int, world_size: int) -> None:
        """Drop the other ranks' rows to save memory. `evaluation` then holds only this rank's rows."""
        training = self.source.training
        evaluation = self.source.evaluation
        if min(len(training), len(evaluation)) < world_size:
            return  # All the ranks will refuse so small a table together, once they have connected.
        training_rows = rank_rows(len(training), rank, world_size)
        evaluation_rows = rank_rows(len(evaluation), rank, world_size)
        self.evaluation = evaluation.take(np.r_[evaluation_rows])
        weights = torch.from_numpy(evaluation.probabilities[evaluation_rows])
        self._evaluation_shard = Sample(torch.from_numpy(self.evaluation.pnl), weights, sharded=True)
        training = self.evaluation if training is evaluation else training.take(np.r_[training_rows])
        self._sampler.keep_rows(training_rows, training.pnl)
        self.source = ScenarioSource(self.source.settings, training, self.evaluation, law=self.source.law)

    def is_data_of(self, problem: Problem) -> bool:
        """Return whether a problem was built on this evaluation sample.

        A rank that has dropped the other ranks' rows can't tell. It returns True, and leaves the check to rank zero.
        """
        return self._evaluation_shard is not None or problem.is_sized_to(self.evaluation)


class _Loader:
    """A known number of batches. It replaces a DataLoader, which is far slower than indexing a table."""

    def __init__(self, count: int, make_batches: Callable[[], Iterable[Sample]]) -> None:
        self.count = count
        self.make_batches = make_batches

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Sample]:
        # A generator reads the epoch only at the first batch, by which time any checkpoint has been restored.
        yield from self.make_batches()


class BatchSampler:
    """A sampler of batches whose weighted means are unbiased estimates of a table's means.

    By default the draws are stratified by the system's P&L. The hinge penalty and the density's normalisation are
    not linear in the batch, so the noise of plain draws would bias them.

    Every rank draws the same rows, and takes those that lie in its own shard of the table.
    """

    def __init__(self, table: ScenarioTable) -> None:
        self._pnl = table.pnl
        self._probabilities = table.probabilities
        self._first_row = 0  # The row of the table at which `_pnl` starts.
        self._cumulative_chances: dict[bool, Array] = {}  # The keys are the values of `favour_tails`.

    def keep_rows(self, rows: slice, pnl: Array) -> None:
        """Hold only `pnl`, which is these `rows` of the table, and a few numbers for each of the other rows."""
        # These two need the whole table, so they are cached first.
        _ = self._order_by_total
        _ = self._tail_chances
        self._pnl = pnl
        self._first_row = rows.start

    def draw_batches(
        self, batching: Batching, rng: np.random.Generator, rank: int, world_size: int
    ) -> Iterator[Sample]:
        """Yield a rank's part of each batch of an epoch. Every rank's `rng` must be in the same state."""
        row_count = len(self._probabilities)
        default_size = row_count if row_count <= FULL_BATCH_ROWS else BATCH_ROWS
        size = batching.size or default_size
        is_sharded = world_size > 1
        shard = rank_rows(row_count, rank, world_size)
        pnl = self._pnl[shard.start - self._first_row : shard.stop - self._first_row]
        if size >= row_count:
            full_batch = Sample(torch.from_numpy(pnl), torch.from_numpy(self._probabilities[shard]), is_sharded)
            yield from [full_batch] * batching.steps
            return
        batches: Iterator[tuple[NDArray[np.intp], Array]]
        if batching.stratify:
            batches = (self._draw_rows(size, batching.favour_tails, rng) for _ in range(batching.steps))
        else:
            batches = self._shuffle_rows(size, batching.steps, rng)
        for rows, weights in batches:
            is_in_shard = (shard.start <= rows) & (rows < shard.stop)
            rows = rows[is_in_shard] - shard.start
            weights = weights[is_in_shard] / weights.sum()
            if is_sharded and len(rows) < MIN_ROWS_PER_RANK:
                rows = np.r_[rows, [0] * MIN_ROWS_PER_RANK]
                weights = np.r_[weights, [0] * MIN_ROWS_PER_RANK]
            yield Sample(torch.from_numpy(pnl[rows]), torch.from_numpy(weights), is_sharded)

    def _draw_rows(self, size: int, favour_tails: bool, rng: np.random.Generator) -> tuple[NDArray[np.intp], Array]:
        """Draw one row from each of `size` equally likely strata of the system's P&L.

        Returns:
            The rows' indices in the whole table, and their importance weights, which are not normalised.
        """
        chances = self._tail_chances if favour_tails else self._probabilities
        if favour_tails not in self._cumulative_chances:
            self._cumulative_chances[favour_tails] = chances[self._order_by_total].cumsum()
        cumulative = self._cumulative_chances[favour_tails]
        quantiles = (np.arange(size) + rng.random(size)) * (cumulative[-1] / size)
        rows = self._order_by_total[cumulative.searchsorted(quantiles).clip(max=len(cumulative) - 1)]
        return rows, self._probabilities[rows] / chances[rows]

    def _shuffle_rows(
        self, size: int, steps: int, rng: np.random.Generator
    ) -> Iterator[tuple[NDArray[np.intp], Array]]:
        """Yield the rows and the weights of each batch in turn, and shuffle again whenever too few rows are left."""
        row_count = len(self._probabilities)
        batches_per_pass = row_count // size
        for first_step in range(0, steps, batches_per_pass):
            shape = (min(batches_per_pass, steps - first_step), size)
            for rows in rng.choice(row_count, shape, replace=False):
                yield rows, self._probabilities[rows]

    @cached_property
    def _order_by_total(self) -> NDArray[np.intp]:
        """The indices that sort the rows by the system's P&L, with the worst first."""
        return np.argsort(self._pnl.sum(1), kind="stable")

    @cached_property
    def _tail_chances(self) -> Array:
        """Each row's chance of being drawn when the tails are favoured.

        The stress density can rest on a few rows, which a plain batch would seldom hold. So only half of the chance
        follows the rows' probabilities. A quarter is proportional to 1 / k for the row with the k-th worst system P&L,
        and a quarter likewise for the worst standardised P&L of any one institution.
        """
        sample = Sample(torch.from_numpy(self._pnl), torch.from_numpy(self._probabilities))
        mean = sample.expect(sample.pnl)
        (deviation,) = sample.accumulate(lambda _, block: [block.expect((block.pnl - mean).abs_())])
        worst = sample.map(lambda _, block: ((block.pnl - mean) / deviation.clamp_min(1e-300)).amin(1))
        harmonic = 1 / np.arange(1, len(sample) + 1)
        chances = self._probabilities / 2
        for order in (self._order_by_total, worst.argsort(stable=True).numpy()):
            chances[order] += harmonic / (4 * harmonic.sum())
        return chances
