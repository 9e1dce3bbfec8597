"""A Lightning Trainer from the `trainer` settings, with none of its chatter."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, Trainer

from srm_lightning.config.settings import TrainerSettings
from srm_lightning.errors import InputError, suggest
from srm_lightning.training.checkpoints import AtomicCheckpointIO

# Arguments that a run sets itself, or that its stopping, evaluation or manual optimisation can't honour.
_REFUSED = (
    *("callbacks", "plugins", "logger", "enable_checkpointing", "barebones", "min_epochs", "min_steps"),
    *("gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches", "overfit_batches"),
)


@contextmanager
def quiet() -> Iterator[None]:
    """Without Lightning's tips, banners and warnings."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric|torch)\b")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def build_trainer(settings: TrainerSettings, epochs: int = 1, callbacks: Sequence[Callback] = ()) -> Trainer:
    given, known = settings.model_dump(), list(inspect.signature(Trainer).parameters)
    for key in given:
        if key not in known:
            raise InputError(f"trainer: unknown key {key!r}. {suggest(key, known)}")
        if key in _REFUSED:
            raise InputError(f"trainer.{key} can't be set in a config. Use a Trainer of your own for that.")
    defaults: dict[str, Any] = {"max_epochs": epochs, "enable_model_summary": False}
    own: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    try:
        trainer = Trainer(**defaults | given | own, plugins=[AtomicCheckpointIO()])
    except Exception as error:  # Lightning refuses its arguments with errors of many types
        asked = f"accelerator {settings.accelerator!r} and devices {settings.devices!r}"
        raise InputError(f"trainer, with {asked}: {' '.join(str(error).split())}") from None
    if trainer.max_epochs == 0 or trainer.max_steps == 0 or trainer.limit_train_batches == 0:
        raise InputError("trainer: these limits leave no step to train on.")
    launched = int(os.environ.get("WORLD_SIZE", 1)) if "TORCHELASTIC_RUN_ID" in os.environ else trainer.world_size
    if launched != trainer.world_size:
        raise InputError(
            f"torchrun started {launched} processes, but trainer.devices times trainer.num_nodes is "
            f"{trainer.world_size}. Make them equal."
        )
    trainer.callbacks.extend(callbacks)  # type: ignore[attr-defined]
    return trainer
