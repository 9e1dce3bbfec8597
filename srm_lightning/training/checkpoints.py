"""Checkpoints that are never half written, taken on a clock, on a signal and at the end of a stage."""

import io
import time
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from srm_lightning.errors import InputError
from srm_lightning.output.files import atomic, is_url
from srm_lightning.signals import Signals
from srm_lightning.training.stage import StageModule

SECONDS_BETWEEN = 2.0


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if is_url(path):  # an object store takes a file whole
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with atomic(Path(path)) as partial:
            partial.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(content.getvalue())

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = True) -> Any:
        try:
            return super().load_checkpoint(path, "cpu", weights_only=True)  # type: ignore[arg-type]
        except Exception as error:  # a damaged archive fails in many ways
            raise InputError(f"The checkpoint {path} is damaged. Remove it to repeat that stage.") from error


class KeepSignals(Callback):
    """Takes the signal handlers back from Lightning, whose own exit with 0 in the middle of a step. It goes first."""

    def __init__(self, signals: Signals) -> None:
        self.signals = signals

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.signals.defer()


class Interruptible(Checkpoint):
    """Saves to `path`, if there is one, and stops on a signal. The ranks agree on both at an epoch's end.

    Afterwards `stopped_by` is the signal, or 0. A stage that had finished is loaded and not trained again.
    """

    def __init__(self, path: Path | None, signals: Signals) -> None:
        self.path, self.signals = path, signals
        self.stopped_by, self._finished, self._due = 0, False, 0.0

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop = self._finished

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        own = pl_module.sample.pnl.new_tensor([[self.signals.received, time.monotonic() >= self._due]])
        signal_number, due = map(int, pl_module.sample.maximum(own).tolist())
        self._finished = pl_module.is_last_epoch
        if self.path is not None and (signal_number or due or self._finished):
            trainer.save_checkpoint(self.path, weights_only=False)
            self._due = time.monotonic() + SECONDS_BETWEEN
        if signal_number:
            self.stopped_by, trainer.should_stop = signal_number, True

    def save_finished(self, trainer: Trainer) -> None:
        """After `fit`, when the module is back in its best state. The stage's checkpoint then gives its answer."""
        self._finished = True
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"finished": self._finished}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._finished = state_dict["finished"]
