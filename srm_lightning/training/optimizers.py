"""A stage's optimisers and schedulers, from its settings: the built-in ones, or the user's."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from srm_lightning.config.parts import Part
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError
from srm_lightning.training.methods.formulation import Formulation
from srm_lightning.training.schedule import rate_factor

# Torch's 1e-8 would swamp the gradients near the optimum, and so stall the last digits.
ADAM_EPSILON = 1e-12


def build_optimizer(
    stage: str, settings: StageSettings, formulation: Formulation, parameters: Sequence[nn.Parameter], index: int
) -> Optimizer:
    """The optimiser of `parameters`. `index` is 1 for Theta's, which maximises if it can, and else 0."""
    if isinstance(settings.optimizer, Part):
        rate = (index and settings.theta_lr) or settings.lr
        given: dict[str, Any] = {"lr": rate} if rate else {}
        optimizer: Optimizer = settings.optimizer.build(f"{stage}.optimizer", parameters, base=Optimizer, **given)
        closure = inspect.signature(optimizer.step).parameters.get("closure")
        if stage == "dual" and closure is not None and closure.default is closure.empty:
            raise InputError(
                f"dual.optimizer: {settings.optimizer.name} searches along a line, which a game can't use."
            )
        for group in optimizer.param_groups:
            if index and "maximize" in group:
                group["maximize"] = True
        return optimizer
    rate = formulation.rate_ceilings(settings)[index]
    if settings.optimizer == "sgd":
        return torch.optim.SGD(parameters, rate, maximize=bool(index))
    fused = parameters[0].device.type in ("cpu", "cuda")
    return torch.optim.Adam(parameters, rate, formulation.adam_betas, ADAM_EPSILON, maximize=bool(index), fused=fused)


def build_scheduler(
    stage: str, settings: StageSettings, optimizer: Optimizer, steps_an_epoch: int, useful_rate: Callable[[], float]
) -> dict[str, Any]:
    """A scheduler and its interval, as `configure_optimizers` returns them.

    The built-in schedule of a built-in optimiser stays under `useful_rate()`, which falls with the gap.
    """
    if (part := settings.lr_scheduler) is not None:
        scheduler = part.build(f"{stage}.lr_scheduler", optimizer, base=LRScheduler)
        follows_a_metric = isinstance(scheduler, ReduceLROnPlateau)
        if follows_a_metric and part.interval == "step":
            raise InputError(f"{stage}.lr_scheduler.interval: {part.name} steps at each evaluation. Leave it out.")
        if part.monitor is not None and not follows_a_metric:
            raise InputError(f"{stage}.lr_scheduler.monitor is for a ReduceLROnPlateau, and {part.name} is none.")
        return {"scheduler": scheduler, "interval": part.interval}
    ceiling = math.inf if isinstance(settings.optimizer, Part) else optimizer.param_groups[0]["lr"]

    def factor(step: int) -> float:
        peak = 1.0 if math.isinf(ceiling) else min(useful_rate() / ceiling, 1.0)
        return peak * rate_factor(settings, step, steps_an_epoch)

    return {"scheduler": LambdaLR(optimizer, factor), "interval": "step"}


def steps_an_epoch(batches: int, limit_train_batches: float, accumulate_grad_batches: int) -> int:
    """How often an optimiser steps in an epoch of so many `batches`, under these settings of the Trainer."""
    limit = limit_train_batches
    batches = min(batches, limit) if isinstance(limit, int) else int(batches * limit)
    return max(math.ceil(batches / accumulate_grad_batches), 1)
