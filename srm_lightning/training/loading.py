"""Building a module again from a checkpoint alone."""

import inspect
from contextlib import nullcontext
from os import PathLike
from typing import Any, TypeVar

import torch
from lightning_fabric.utilities.cloud_io import get_filesystem
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError
from srm_lightning.training.method import SETTINGS, Method, build_method
from srm_lightning.training.saved_state import rebuild_problem, require_known_code
from srm_lightning.training.stage import StageModule

Module = TypeVar("Module", bound=StageModule)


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
    """The module that a checkpoint holds, with its problem and its method. It comes on the CPU.

    Args:
        checkpoint_path: A file or URL that a Trainer wrote, or one under a run's `checkpoints`.
        map_location, strict, weights_only: As in Lightning. By default no object is unpickled.
        trust_code: Whether to import the code of your own that the checkpoint names. Classes that are imported
            already need no trust.
        arguments: Arguments of the class, such as `problem` or `method`, to use in place of the saved ones.
    """
    if arguments.pop("hparams_file", None) is not None:
        raise InputError("hparams_file can't be obeyed. To change the settings, pass problem= or method=.")
    is_path = isinstance(checkpoint_path, str | PathLike)
    with (
        get_filesystem(checkpoint_path).open(str(checkpoint_path), "rb")
        if is_path
        else nullcontext(checkpoint_path) as file
    ):
        checkpoint = torch.load(file, map_location="cpu", weights_only=weights_only is not False)
    if checkpoint.get("stage", cls.stage) != cls.stage:
        raise InputError(f"{checkpoint_path} is a checkpoint of the {checkpoint['stage']} stage.")
    if "problem" not in checkpoint and "problem" not in arguments:
        raise InputError(
            f"{checkpoint_path} is of format version 1. Pass its Problem and method as problem= and method=."
        )
    saved = checkpoint.get("settings", {})
    of_method = {key: saved[key] for key in ("method", *SETTINGS) if key in saved and "method" not in arguments}
    if not trust_code:
        needed = of_method | ({} if "problem" in arguments else {"utility": saved["utility"]})
        require_known_code(needed, (nn.Module, Optimizer, LRScheduler, Method))
    parameters = inspect.signature(cls).parameters  # a subclass may have other arguments
    own = set(parameters) - {"problem", "method", "primal"}
    rebuilt = {key: value for key, value in checkpoint.get("hyper_parameters", {}).items() if key in own}
    passes_on = any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters.values())
    if "problem" not in arguments and ("problem" in parameters or passes_on):
        rebuilt["problem"] = rebuild_problem(checkpoint)
    if of_method and ("method" in parameters or passes_on):
        rebuilt["method"] = build_method(validate(of_method))
    module = cls(**rebuilt | arguments)
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
    return module.to(map_location) if isinstance(map_location, str | torch.device) else module
