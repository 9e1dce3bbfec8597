"""The DataModule: which rows each rank sees in each step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pytorch_lightning import LightningDataModule

from srm_lightning.config.validation import validate
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.sampling import draw
from srm_lightning.scenarios.sources import Split, as_settings, load_split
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
        options: The keys of the config's `scenarios`, such as `n_train` or `fresh`.

    Attributes:
        evaluation: The evaluation sample, on which to build the `Problem`.

    >>> data = ScenarioDataModule(kind="beta", institutions=3, n_train=100, n_test=40)
    >>> data.evaluation.pnl.shape
    (40, 3)
    """

    def __init__(self, scenarios: Any = None, *, seed: int | None = None, **options: Any) -> None:
        super().__init__()
        self.seed = validate({"seed": seed}).seed
        if not isinstance(scenarios, Split):
            section, table = as_settings(scenarios, options)
            scenarios = load_split(validate({"scenarios": section}).scenarios, self.seed, table)
        self.split: Split = scenarios
        self.evaluation = self.split.evaluation
        self._samplers = {favour: BatchSampler(self.split.train, favour) for favour in (False, True)}

    def evaluation_share(self) -> Sample:
        """This rank's rows of the evaluation sample."""
        return Sample.of(self.evaluation).shard()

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
        seed, sampler = [self.seed, batching.stream, epoch], self._samplers[batching.favour_tails]
        if self.split.fresh and self.split.law is not None:
            table = draw(self.split.law, len(self.split.train), np.random.default_rng([*seed, FRESH_DRAWS]))
            sampler = BatchSampler(table, batching.favour_tails)
        return sampler.batches(batching.size, batching.steps, np.random.default_rng(seed))


class _Loader:
    """Batches of a known number. Indexing a table is far quicker than a DataLoader."""

    def __init__(self, count: int, batches: Callable[[], Iterable[Sample]]) -> None:
        self.count, self.batches = count, batches

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Sample]:
        # A generator reads the epoch at the first batch, by when a checkpoint has been restored.
        yield from self.batches()
