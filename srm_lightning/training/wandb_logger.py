"""Lightning's logger for the run that a `Tracker` holds."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning.loggers import WandbLogger

from srm_lightning.training.tracking import Tracker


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
