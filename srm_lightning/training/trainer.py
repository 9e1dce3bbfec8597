"""A Lightning Trainer from the `trainer` settings, with none of its chatter."""

import copy
import inspect
import logging
import os
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_fabric.plugins.environments.slurm import SLURMEnvironment
from lightning_fabric.plugins.environments.torchelastic import TorchElasticEnvironment
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy

from srm_lightning.config.training_settings import TrainerSettings
from srm_lightning.config.user_code import require_recorded
from srm_lightning.errors import InputError, suggest
from srm_lightning.output.files import is_url
from srm_lightning.training.callbacks import for_stage
from srm_lightning.training.checkpoints import AtomicCheckpointIO

# Arguments that a run sets itself, or that its stopping, evaluation or manual optimisation can't honour.
_REFUSED = (
    *("plugins", "enable_checkpointing", "barebones", "min_epochs", "min_steps"),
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


def build_trainer(settings: TrainerSettings, callbacks: Sequence[Callback] = (), **defaults: Any) -> Trainer:
    """The user's settings beat the `defaults`, which may hold the `logger`. The caller has built the user's parts."""
    given = {key: value for key, value in settings if key not in ("callbacks", "logger")}
    if "strategy" in given:  # each stage has its own Trainer, and an object can serve only one
        given["strategy"] = copy.deepcopy(given["strategy"])
    known = list(inspect.signature(Trainer).parameters)
    require_recorded(given, "trainer")
    for key in given:
        if key not in known:
            raise InputError(f"trainer: unknown key {key!r}. {suggest(key, known)}")
        if key in _REFUSED:
            raise InputError(f"trainer.{key} can't be set in a config. Use a Trainer of your own for that.")
    usual: dict[str, Any] = {"max_epochs": 1, "logger": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    # Lightning's own checkpoints and progress bar come only as the user's callbacks.
    own: dict[str, Any] = {
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in callbacks),
    }
    # Under SLURM a Trainer resumes unasked from any hpc_ckpt_* in its root, so that is a folder which has none.
    root = str(given.get("default_root_dir") or defaults.get("default_root_dir") or "")
    own["default_root_dir"] = f"{root.rstrip('/')}/lightning" if is_url(root) else Path(root, "lightning")
    try:
        trainer = Trainer(**usual | defaults | given | own, callbacks=list(callbacks), plugins=_plugins())
    except Exception as error:  # Lightning refuses its arguments with errors of many types
        asked = f"accelerator {settings.accelerator!r} and devices {settings.devices!r}"
        raise InputError(f"trainer, with {asked}: {' '.join(str(error).split())}") from None
    if trainer.max_epochs == 0 or trainer.max_steps == 0 or trainer.limit_train_batches == 0:
        raise InputError("trainer: these limits leave no step to train on.")
    if 0 < trainer.limit_val_batches < 1:
        raise InputError("trainer.limit_val_batches can't be a fraction: the bounds need the whole evaluation sample.")
    launched = int(os.environ.get("WORLD_SIZE", 1)) if "TORCHELASTIC_RUN_ID" in os.environ else trainer.world_size
    if launched != trainer.world_size:
        raise InputError(
            f"torchrun started {launched} processes, but trainer.devices times trainer.num_nodes is "
            f"{trainer.world_size}. Make them equal."
        )
    return trainer


def _plugins() -> list[Any]:
    """Lightning's own requeuing would write a checkpoint mid-epoch, of one stage alone, for any later job to find."""
    under_slurm = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    return [AtomicCheckpointIO(), *([SLURMEnvironment(auto_requeue=False)] if under_slurm else [])]


def check_strategy(trainer: Trainer) -> None:
    """Each rank must run this whole program, and hold whole networks."""
    strategy = trainer.strategy
    if isinstance(strategy, FSDPStrategy | DeepSpeedStrategy | ModelParallelStrategy):
        raise InputError("trainer.strategy: the networks can't be divided among devices. Use strategy ddp.")
    if "MultiProcessing" in type(strategy.launcher).__name__:
        raise InputError(
            "trainer.strategy: ddp_spawn, ddp_fork and ddp_notebook train copies, whose bounds and history don't come "
            "back. Use strategy ddp, from a script or the command line; in a notebook, use one device."
        )


def users_callbacks(settings: TrainerSettings, stage: str) -> list[Callback]:
    """New ones for this stage."""
    built = [part.build(f"trainer.callbacks[{n}]", base=Callback) for n, part in enumerate(settings.callbacks, 1)]
    return for_stage(built, stage)


def users_loggers(settings: TrainerSettings) -> list[Logger]:
    return [part.build("trainer.logger", base=Logger) for part in settings.logger]


def sets_validation(settings: TrainerSettings) -> bool:
    """Whether the user has told the Trainer when to validate."""
    return bool({"check_val_every_n_epoch", "val_check_interval"} & settings.model_fields_set)


def raised_by_lightning(error: BaseException) -> bool:
    """Whether Lightning or an optimiser refused a setting, such as a metric to monitor that doesn't exist."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith(("pytorch_lightning.", "torch.optim."))
