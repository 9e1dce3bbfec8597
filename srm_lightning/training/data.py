"""The DataModule: which rows each rank sees in each step."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningDataModule

from srm_lightning.config.validation import validate
from srm_lightning.problem.sample import Sample, ranks
from srm_lightning.scenarios.sources import Split, as_settings, load_split
from srm_lightning.scenarios.table import Array

# With no batch size set, a table this small is one batch, and a larger one is drawn from.
FULL_BATCH_ROWS = 2048
BATCH_ROWS = 512


class Batching(NamedTuple):
    """`steps` batches an epoch of `size` rows over all ranks. Each stage has its own random `stream`."""

    size: int | None = None
    steps: int = 50
    favour_tails: bool = False
    stream: int = 0


class ScenarioDataModule(LightningDataModule):
    """Scenarios from a table, a file or a law. `options` are the keys of the config's `scenarios`.

    A batch is a function of the seed, the stage and the epoch alone. A resumed run therefore sees the same
    rows, and any number of ranks divide the same batch among them.

    >>> data = ScenarioDataModule(kind="beta", institutions=3, n_train=100, n_test=40)
    >>> data.evaluation.pnl.shape
    (40, 3)
    """

    def __init__(self, scenarios: Any = None, *, seed: int = 0, **options: Any) -> None:
        super().__init__()
        if not isinstance(scenarios, Split):
            section, table = as_settings(scenarios, options)
            config = validate({"seed": seed, "scenarios": section})
            scenarios = load_split(config.scenarios, seed, table)
        self.split: Split = scenarios
        self.seed, self.evaluation = seed, self.split.evaluation
        self._cumulative: dict[bool, Array] = {}

    def evaluation_share(self) -> Sample:
        """This rank's rows of the evaluation sample."""
        return Sample.of(self.evaluation).shard()

    def train_dataloader(self) -> "_Epoch":
        module = None if self.trainer is None else self.trainer.lightning_module
        return _Epoch(self, getattr(module, "batching", Batching()))

    def batches(self, batching: Batching, epoch: int) -> Iterator[Sample]:
        """This rank's share of each batch of an epoch."""
        rows = len(self._train)
        size = batching.size or (rows if rows <= FULL_BATCH_ROWS else BATCH_ROWS)
        if size >= rows:
            yield from [self._train.shard()] * batching.steps
            return
        chances = self._tail_chances if batching.favour_tails else self._train.weights.numpy()
        if batching.favour_tails not in self._cumulative:
            self._cumulative[batching.favour_tails] = chances[self._by_total].cumsum()
        cumulative = self._cumulative[batching.favour_tails]
        rng = np.random.default_rng([self.seed, batching.stream, epoch])
        rank, world = ranks()
        for _ in range(batching.steps):
            # One draw from each of `size` equally likely bands of S. The hinge and the density's mean are
            # not linear in the batch, so its noise would bias them.
            levels = (np.arange(size) + rng.random(size)) * (cumulative[-1] / size)
            drawn = self._by_total[cumulative.searchsorted(levels).clip(max=rows - 1)]
            weights = self._train.weights.numpy()[drawn] / chances[drawn]
            own = slice(rank, None, world)
            pnl, weights = self.split.train.pnl[drawn[own]], weights[own] / weights.sum()
            yield Sample(torch.from_numpy(pnl), torch.from_numpy(weights), world > 1)

    @cached_property
    def _train(self) -> Sample:
        return Sample.of(self.split.train)

    @cached_property
    def _by_total(self) -> NDArray[np.intp]:
        return np.argsort(self.split.train.pnl.sum(1), kind="stable")

    @cached_property
    def _tail_chances(self) -> Array:
        """Half as likely as they are, and half by the rank of the total loss or of the worst own loss.

        The stress density can rest on a few rows, which a plain batch would seldom hold.
        """
        sample = self._train
        mean = sample.expect(sample.pnl)
        (size,) = sample.accumulate(lambda _, block: [block.expect((block.pnl - mean).abs_())])
        worst = sample.map(lambda _, block: ((block.pnl - mean) / size.clamp_min(1e-300)).amin(1))
        harmonic = 1 / np.arange(1, len(sample) + 1)
        chances = self.split.train.probabilities / 2
        for order in (self._by_total, worst.argsort(stable=True).numpy()):
            chances[order] += harmonic / (4 * harmonic.sum())
        return chances


class _Epoch:
    """The batches of the Trainer's current epoch. Indexing is far quicker than a DataLoader."""

    def __init__(self, data: ScenarioDataModule, batching: Batching) -> None:
        self.data, self.batching = data, batching

    def __len__(self) -> int:
        return self.batching.steps

    def __iter__(self) -> Iterator[Sample]:
        # A generator reads the epoch at the first batch, by when a checkpoint has been restored.
        trainer = self.data.trainer
        yield from self.data.batches(self.batching, 0 if trainer is None else trainer.current_epoch)
