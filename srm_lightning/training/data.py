"""The DataModule: which rows each rank sees in each step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule

from srm_lightning.config.validation import validate
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample, ranks
from srm_lightning.ranks import rank_rows
from srm_lightning.scenarios.laws import draw
from srm_lightning.scenarios.loading import as_settings, load_scenarios, take_positions
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.training.batches import BatchSampler

# Ends the seed of an epoch's fresh draws. NumPy pads a seed with zeros, so without it the first epoch's
# generator would be the one that the run's seed alone gives.
FRESH_DRAWS = 1


class Batching(NamedTuple):
    """`steps` batches an epoch of `size` rows over all ranks. Each stage has its own random `stream`."""

    size: int | None = None
    steps: int = 50
    favour_tails: bool = False
    stream: int = 0


class ScenarioDataModule(LightningDataModule):
    """Scenarios to train on, and an evaluation sample to validate and predict on.

    A batch is a function of the seed, the stage and the epoch alone. A resumed run therefore sees the same
    rows, and any number of ranks divide the same batch among them.

    Args:
        scenarios: A DataFrame, an array, a tensor, a path or a `Law`; or None, with a `kind` among the options.
        seed: Seeds the draws and the batches. The default is that of `seed_everything`, or else 0.
        options: The keys of the config's `scenarios`, such as `n_train`, `fresh` or `positions`.

    Attributes:
        evaluation: The evaluation sample, on which to build the `Problem`.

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
            scenarios = load_scenarios(
                validate({"scenarios": section}).scenarios, self.seed, table, positions=positions
            )
        self.split: ScenarioSource = scenarios
        self.evaluation, self.evaluation_rows = self.split.evaluation, len(self.split.evaluation)
        self._sampler, self._training_rows = BatchSampler(self.split.training), len(self.split.training)
        self._share: Sample | None = None

    def keep_share(self, rank: int, world: int) -> None:
        """Let go of the other ranks' rows. `evaluation` then has this rank's alone."""
        train, evaluation = self.split.training, self.split.evaluation
        if min(len(train), len(evaluation)) < world:  # all ranks refuse that together, once they have met
            return
        for_training, for_evaluation = (rank_rows(len(each), rank, world) for each in (train, evaluation))
        self.evaluation = evaluation.take(np.r_[for_evaluation])
        weights = torch.from_numpy(evaluation.probabilities[for_evaluation])
        self._share = Sample(torch.from_numpy(self.evaluation.pnl), weights, sharded=True)
        train = self.evaluation if train is evaluation else train.take(np.r_[for_training])
        self._sampler.keep_share(for_training, train.pnl)
        self.split = ScenarioSource(self.split.settings, train, self.evaluation, law=self.split.law)

    def fits(self, problem: Problem) -> bool:
        """Whether the problem was built on this evaluation sample. With only a share left, the leader checks that."""
        return self._share is not None or problem.is_sized_to(self.evaluation)

    def evaluation_share(self) -> Sample:
        """This rank's rows of the evaluation sample."""
        return Sample.from_table(self.evaluation).shard(*ranks()) if self._share is None else self._share

    def train_dataloader(self) -> Iterable[Sample]:
        trainer = self.trainer
        batching = getattr(None if trainer is None else trainer.lightning_module, "batching", Batching())
        return _Loader(batching.steps, lambda: self.batches(batching, 0 if trainer is None else trainer.current_epoch))

    def val_dataloader(self) -> Iterable[Sample]:
        """One batch. A bracket needs all the rows at once, and a DistributedSampler would pad them."""
        return _Loader(1, lambda: [self.evaluation_share()])

    def test_dataloader(self) -> Iterable[Sample]:
        return self.val_dataloader()

    def predict_dataloader(self) -> Iterable[Sample]:
        return self.val_dataloader()

    def batches(self, batching: Batching, epoch: int) -> Iterator[Sample]:
        """This rank's share of each batch of an epoch."""
        seed, sampler = [self.seed, batching.stream, epoch], self._sampler
        if self.split.fresh and self.split.law is not None:
            table = draw(self.split.law, self._training_rows, np.random.default_rng([*seed, FRESH_DRAWS]))
            sampler = BatchSampler(table)
        return sampler.batches(batching.size, batching.steps, np.random.default_rng(seed), batching.favour_tails)


class _Loader:
    """Batches of a known number. Indexing a table is far quicker than a DataLoader."""

    def __init__(self, count: int, batches: Callable[[], Iterable[Sample]]) -> None:
        self.count, self.batches = count, batches

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Sample]:
        # A generator reads the epoch at the first batch, by when a checkpoint has been restored.
        yield from self.batches()
