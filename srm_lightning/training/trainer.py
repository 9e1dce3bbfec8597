"""Building a Lightning Trainer, with the user's callbacks and loggers, from the config's `trainer` section."""

import copy
import inspect
import logging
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
from srm_lightning.ranks import find_launcher
from srm_lightning.training.callbacks import select_for_stage
from srm_lightning.training.checkpoints import AtomicCheckpointIO

# The arguments that a run sets itself, or that conflict with its stopping rule, evaluation or manual optimisation.
_REFUSED_ARGUMENTS = (
    "plugins",
    "enable_checkpointing",
    "barebones",
    "min_epochs",
    "min_steps",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "accumulate_grad_batches",
    "overfit_batches",
)
# The arguments that apply unless the caller or the user sets them.
_BASE_ARGUMENTS: dict[str, Any] = {
    "max_epochs": 1,
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def build_trainer(settings: TrainerSettings, callbacks: Sequence[Callback] = (), **defaults: Any) -> Trainer:
    """Build a Trainer from the user's settings.

    Args:
        settings: The config's `trainer` section. Its callbacks and loggers are left for the caller to build.
        callbacks: All of the Trainer's callbacks.
        **defaults: Arguments of the Trainer, such as `logger`, which the user's settings override.

    Raises:
        InputError: If Lightning refuses the settings, or a run can't follow them.
    """
    users_arguments = _read_arguments(settings)
    arguments = _BASE_ARGUMENTS | defaults | users_arguments
    # Lightning's own checkpoints and progress bar are used only if they are among the callbacks.
    arguments["enable_checkpointing"] = any(isinstance(callback, Checkpoint) for callback in callbacks)
    arguments["enable_progress_bar"] = any(isinstance(callback, ProgressBar) for callback in callbacks)
    # Under SLURM a Trainer resumes from any hpc_ckpt_* file in its root, so the root is a subfolder that has none.
    root = str(users_arguments.get("default_root_dir") or defaults.get("default_root_dir") or "")
    arguments["default_root_dir"] = f"{root.rstrip('/')}/lightning" if is_url(root) else Path(root, "lightning")
    plugins = _build_plugins()
    try:
        trainer = Trainer(**arguments, callbacks=list(callbacks), plugins=plugins)
    except Exception as error:  # Lightning refuses its arguments with errors of many types.
        hardware = f"accelerator {settings.accelerator!r} and devices {settings.devices!r}"
        raise InputError(f"trainer, with {hardware}: {' '.join(str(error).split())}") from None
    _check_limits(trainer)
    return trainer


def _read_arguments(settings: TrainerSettings) -> dict[str, Any]:
    """Return the Trainer's arguments from the settings, apart from the callbacks and loggers, and check their names."""
    arguments = {key: value for key, value in settings if key not in ("callbacks", "logger")}
    if "strategy" in arguments:  # Each stage has its own Trainer, and a strategy object can serve only one.
        arguments["strategy"] = copy.deepcopy(arguments["strategy"])
    require_recorded(arguments, "trainer")
    known_keys = list(inspect.signature(Trainer).parameters)
    for key in arguments:
        if key not in known_keys:
            raise InputError(f"trainer: unknown key {key!r}. {suggest(key, known_keys)}")
        if key in _REFUSED_ARGUMENTS:
            raise InputError(f"trainer.{key} can't be set in a config. Use a Trainer of your own for that.")
    return arguments


def _build_plugins() -> list[Any]:
    """Build the plugins that write checkpoints atomically and, under SLURM, turn off Lightning's requeuing.

    Requeuing would write a checkpoint of one stage in the middle of an epoch, where any later job could find it.
    """
    plugins: list[Any] = [AtomicCheckpointIO()]
    if SLURMEnvironment.detect() and not TorchElasticEnvironment.detect():
        try:
            plugins.append(SLURMEnvironment(auto_requeue=False))
        except RuntimeError as error:  # Lightning needs --ntasks-per-node.
            find_launcher().refuse(str(error))
    return plugins


def _check_limits(trainer: Trainer) -> None:
    """Check that the Trainer's limits allow a training step, and do not cut the evaluation sample."""
    if trainer.max_epochs == 0 or trainer.max_steps == 0 or trainer.limit_train_batches == 0:
        raise InputError("trainer: these limits leave no step to train on.")
    if 0 < trainer.limit_val_batches < 1:
        raise InputError("trainer.limit_val_batches can't be a fraction: the bounds need the whole evaluation sample.")


def check_strategy(trainer: Trainer) -> None:
    """Check that under the Trainer's strategy each rank runs the whole program and holds whole networks."""
    strategy = trainer.strategy
    if isinstance(strategy, FSDPStrategy | DeepSpeedStrategy | ModelParallelStrategy):
        raise InputError("trainer.strategy: the networks can't be divided among devices. Use strategy ddp.")
    if "MultiProcessing" in type(strategy.launcher).__name__:
        raise InputError(
            "trainer.strategy: ddp_spawn, ddp_fork and ddp_notebook train copies, whose bounds and history don't come "
            "back. Use strategy ddp, from a script or the command line; in a notebook, use one device."
        )


def build_users_callbacks(settings: TrainerSettings, stage: str) -> list[Callback]:
    """Build the callbacks that the settings name, and return those that apply to a stage."""
    callbacks = [
        part.build(f"trainer.callbacks[{number}]", base=Callback) for number, part in enumerate(settings.callbacks, 1)
    ]
    return select_for_stage(callbacks, stage)


def build_users_loggers(settings: TrainerSettings) -> list[Logger]:
    """Build the loggers that the settings name."""
    return [part.build("trainer.logger", base=Logger) for part in settings.logger]


def has_validation_interval(settings: TrainerSettings) -> bool:
    """Return whether the user has told the Trainer when to validate."""
    return bool({"check_val_every_n_epoch", "val_check_interval"} & settings.model_fields_set)


def is_raised_by_lightning(error: BaseException) -> bool:
    """Return whether Lightning or an optimiser raised an error, as they do to refuse a setting."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    module_name = str(frames[-1].f_globals.get("__name__"))
    return module_name.startswith(("pytorch_lightning.", "torch.optim."))


@contextmanager
def silence_lightning() -> Iterator[None]:
    """Suppress Lightning's tips, banners and warnings within the context."""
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
