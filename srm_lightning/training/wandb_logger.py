"""Lightning's logger for the run that a `Tracker` holds."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.loggers.logger import DummyLogger

from srm_lightning.output.tracking import Tracker


class TrackerLogger(WandbLogger):
    """Whatever a module or a callback logs reaches W&B. A failure there doesn't stop the training."""

    def __init__(self, tracker: Tracker, save_dir: Any) -> None:
        super().__init__(experiment=tracker.run, save_dir=save_dir, project=tracker.run.project, id=tracker.run.id)
        self.tracker = tracker

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        with self.tracker.guard():
            super().log_metrics(metrics, step)

    def log_hyperparams(self, params: Any) -> None:
        """The run's config is there already, and a stage's shorter account of it must not replace it."""
        with self.tracker.guard():
            known = set(self.experiment.config.keys())
            super().log_hyperparams({key: value for key, value in dict(params).items() if key not in known})


class SilentLogger(DummyLogger):
    """For the ranks that don't lead. Whatever is asked of its `experiment`, however deep, does nothing."""

    @property
    def experiment(self) -> Any:
        return _Nothing()


class _Nothing:
    def __call__(self, *_: Any, **__: Any) -> "_Nothing":
        return self

    __getattr__ = __getitem__ = __setitem__ = __call__


@contextmanager
def open_to_wandb_log(has_callbacks: bool) -> Iterator[None]:
    """`wandb.log` in a user's callback fails where no run is open, as on other ranks. This opens a disabled one."""
    wandb = sys.modules.get("wandb")
    if has_callbacks and wandb is not None and wandb.run is None:
        with wandb.init(mode="disabled"):
            yield
    else:
        yield
