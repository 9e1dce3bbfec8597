"""Loading a module from a checkpoint, and writing checkpoints from which an interrupted run can resume.

`StageModule.on_save_checkpoint` decides what a checkpoint holds, and `migrations.py` handles the older formats.
"""

import inspect
import io
import time
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning_fabric.utilities.cloud_io import get_filesystem
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from srm_lightning.config.user_code import find_imported_object
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError
from srm_lightning.migrations import is_version_1_checkpoint
from srm_lightning.output.files import is_url, write_atomically
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.signals import Signals
from srm_lightning.training.method import METHOD_SETTINGS, Method, build_method
from srm_lightning.training.saved_state import rebuild_problem
from srm_lightning.training.stage import StageModule

Module = TypeVar("Module", bound=StageModule)

# A run waits at least this long between its routine checkpoints.
SECONDS_BETWEEN_SAVES = 2.0
# Without `trust_code`, a checkpoint may name only subclasses of these that have been imported already.
_TRUSTED_BASES = (nn.Module, Optimizer, LRScheduler, Method)


@default_to_cpu()
def load_from_checkpoint(
    cls: type[Module],
    /,
    checkpoint_path: Any,
    map_location: Any = "cpu",
    strict: bool | None = None,
    weights_only: bool | None = True,
    trust_code: bool = False,
    **arguments: Any,
) -> Module:
    """Build the module that a checkpoint holds, with its problem and its method.

    Args:
        cls: The module's class.
        checkpoint_path: A file or URL that a Trainer wrote, or a file in a run's `checkpoints` folder.
        map_location: The device on which to put the module.
        strict: Whether the checkpoint's keys must match the module's, as in Lightning. By default they must.
        weights_only: Whether to refuse pickled objects, as in Lightning. By default they are refused.
        trust_code: Whether to import code of your own that the checkpoint names. Classes that have been imported
            already need no trust.
        **arguments: Arguments of the class, such as `problem` or `method`, to use in place of the saved ones.

    Raises:
        InputError: If the checkpoint is of the other stage, or its problem or method can't be built again.
    """
    if arguments.pop("hparams_file", None) is not None:
        raise InputError("hparams_file is not supported. To change the settings, pass problem= or method=.")
    checkpoint = _read_checkpoint(checkpoint_path, weights_only is not False)
    if checkpoint.get("stage", cls.stage) != cls.stage:
        raise InputError(f"{checkpoint_path} is a checkpoint of the {checkpoint['stage']} stage.")
    if is_version_1_checkpoint(checkpoint) and "problem" not in arguments:
        raise InputError(
            f"{checkpoint_path} is of format version 1. Pass its Problem and method as problem= and method=."
        )
    saved_arguments = _rebuild_arguments(cls, checkpoint, arguments, trust_code)
    module = cls(**saved_arguments | arguments)
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
    return module.to(map_location) if isinstance(map_location, str | torch.device) else module


def _read_checkpoint(source: Any, weights_only: bool) -> Any:
    """Read a checkpoint onto the CPU from a path, a URL or an open file."""
    if not isinstance(source, str | PathLike):
        return torch.load(source, map_location="cpu", weights_only=weights_only)
    with get_filesystem(str(source)).open(str(source), "rb") as file:
        return torch.load(file, map_location="cpu", weights_only=weights_only)


def _rebuild_arguments(
    cls: type[StageModule], checkpoint: Mapping[str, Any], overrides: Mapping[str, Any], trust_code: bool
) -> dict[str, Any]:
    """Return the arguments of `cls` that a checkpoint holds. A problem or method in `overrides` is not rebuilt."""
    settings = checkpoint.get("settings", {})
    method_settings = {}
    if "method" not in overrides:
        method_settings = {key: settings[key] for key in ("method", *METHOD_SETTINGS) if key in settings}
    if not trust_code:
        _check_code_is_imported(method_settings)
        if "problem" not in overrides:
            _check_code_is_imported(settings["utility"])

    # A subclass may have arguments of its own, and may take the usual ones through *args or **kwargs.
    parameters = inspect.signature(cls).parameters
    extra_names = set(parameters) - {"problem", "method", "primal"}
    is_variadic = any(
        parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) for parameter in parameters.values()
    )
    arguments = {name: value for name, value in checkpoint.get("hyper_parameters", {}).items() if name in extra_names}
    if "problem" not in overrides and ("problem" in parameters or is_variadic):
        arguments["problem"] = rebuild_problem(checkpoint)
    if method_settings and ("method" in parameters or is_variadic):
        arguments["method"] = build_method(validate(method_settings))
    return arguments


def _check_code_is_imported(settings: Any) -> None:
    """Check that all the code that the settings name consists of trusted classes that have been imported already."""
    for name in _find_import_paths(settings):
        code = find_imported_object(name)
        if not (isinstance(code, type) and issubclass(code, _TRUSTED_BASES)):
            raise InputError(
                f"The checkpoint names {name}, which is not a class that has been imported. Import it first, or pass "
                "load_from_checkpoint trust_code=True, or the objects themselves as problem= and method=."
            )


def _find_import_paths(settings: Any) -> Iterator[str]:
    """Yield the import path of every part and custom utility in nested settings."""
    if not isinstance(settings, Mapping):
        return
    if isinstance(settings.get("class_path"), str):
        yield settings["class_path"]
    if settings.get("kind") == "custom" and isinstance(settings.get("target"), str):
        yield settings["target"]
    for value in settings.values():
        yield from _find_import_paths(value)


class ResumeCheckpoint(Checkpoint):
    """The callback that saves a stage every few seconds and at its end, and stops it on a signal.

    The ranks agree on both decisions at the end of an epoch. If the stage is resumed from a checkpoint in which it had
    finished, it is not trained again.

    Args:
        path: The checkpoint's file, or None to save nothing.
        signals: The run's signal handlers.

    Attributes:
        stop_signal: The number of the signal that stopped the stage, or zero if none did.
    """

    def __init__(self, path: Path | None, signals: Signals) -> None:
        self.path = path
        self.signals = signals
        self.stop_signal = 0
        self._is_finished = False
        self._next_save_time = 0.0

    @property
    def state_key(self) -> str:
        """The key under which checkpoints of every release store this callback's state."""
        return "Interruptible"

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Skip the training if the stage had already finished."""
        trainer.should_stop = self._is_finished

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save a checkpoint if one is due, and stop if any rank has received a signal."""
        assert isinstance(pl_module, StageModule)
        sample = pl_module.sample
        local_flags = sample.pnl.new_tensor([[self.signals.received, time.monotonic() >= self._next_save_time]])
        signal_number, is_due = map(int, sample.maximum(local_flags).tolist())
        self._is_finished = pl_module.is_last_epoch
        if self.path is not None and (signal_number or is_due or self._is_finished):
            trainer.save_checkpoint(self.path, weights_only=False)
            self._next_save_time = time.monotonic() + SECONDS_BETWEEN_SAVES
        if signal_number:
            self.stop_signal = signal_number
            trainer.should_stop = True

    def save_finished(self, trainer: Trainer) -> None:
        """Save the final checkpoint. Call this after `fit`, when the module is back in its best state."""
        self._is_finished = True
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        """Return whether the stage has finished, for a checkpoint."""
        return {"finished": self._is_finished}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore whether the stage had finished."""
        self._is_finished = state_dict["finished"]


class RestoreSignalHandlers(Callback):
    """The callback that takes the signal handlers back from Lightning. It must be the Trainer's first callback.

    Lightning's own handlers would exit with code 0 in the middle of a step.
    """

    def __init__(self, signals: Signals) -> None:
        self.signals = signals

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Install the handlers that defer a signal until the end of the epoch."""
        self.signals.defer()


class AtomicCheckpointIO(TorchCheckpointIO):
    """The plugin that never leaves a checkpoint half written, and never unpickles objects."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Write a checkpoint to a temporary file, and then move it into place."""
        if is_url(path):  # An object store already takes a file either whole or not at all.
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with write_atomically(Path(path)) as temporary_path:
            temporary_path.parent.mkdir(parents=True, exist_ok=True)
            temporary_path.write_bytes(content.getvalue())

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = True) -> Any:
        """Read a checkpoint onto the CPU with `weights_only`, whatever the arguments say."""
        try:
            return super().load_checkpoint(path, "cpu", weights_only=True)  # type: ignore[arg-type]
        except Exception as error:  # A damaged archive can fail in many ways.
            raise InputError(f"The checkpoint {path} is damaged. Remove it to repeat that stage.") from error
