"""A stage's optimisers and learning-rate schedules, whether built in or supplied by the user.

The default schedule is cosine annealing with warm restarts. Its cycles last 1, 2, 4, ... epochs, and the peak learning
rate of each cycle falls as the gap between the bounds closes.
"""

import inspect
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from srm_lightning.config.parts import Part, SchedulerPart
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError, suggest
from srm_lightning.training.evaluator import Evaluator
from srm_lightning.training.methods.formulation import Formulation

# Torch's default of 1e-8 would swamp the gradients near the optimum, and so stall the last digits.
ADAM_EPSILON = 1e-12
# Cycles stop growing at this many epochs.
LONGEST_CYCLE = 64
# The fraction of a cycle over which the learning rate rises from zero.
WARM_UP_FRACTION = 0.1
# Evaluating this many rows costs more than an epoch, so a large table trains for longer before it is evaluated.
EVALUATION_ROWS_PER_EPOCH = 100_000


class OptimizerFactory:
    """The builder of a stage's optimisers and schedulers, which also adjusts them after each evaluation.

    A stage has a minimising optimiser, and the dual stage also has a maximising one for Theta. Lists with one entry per
    optimiser are in that order.

    Args:
        stage: "primal" or "dual".
        settings: The stage's settings.
        evaluator: The stage's evaluator, whose best error limits the built-in learning rates.

    Attributes:
        saved_plateau_states: The states from a checkpoint that new `ReduceLROnPlateau` schedulers should take.
    """

    def __init__(self, stage: str, settings: StageSettings, evaluator: Evaluator) -> None:
        self.stage = stage
        self.settings = settings
        self.evaluator = evaluator
        self.saved_plateau_states: list[dict[str, Any]] = []
        # Lightning is not given these. It would step them after a checkpoint is written, and without an evaluation.
        self._plateau_schedulers: dict[int, ReduceLROnPlateau] = {}
        self._useful_rates: list[float] = []
        self._error_of_useful_rates = math.nan

    def build(
        self, formulation: Formulation, parameters: Sequence[nn.Parameter], maximize: bool, trainer: Trainer | None
    ) -> dict[str, Any]:
        """Build an optimiser and its scheduler.

        Args:
            formulation: The formulation that is being trained.
            parameters: The parameters to optimise.
            maximize: Whether this is Theta's optimiser, which ascends.
            trainer: The Trainer, whose limits decide the number of steps in an epoch, or None if there is none yet.

        Returns:
            A dictionary that `configure_optimizers` can return.
        """
        settings = self.settings
        index = int(maximize)
        if isinstance(settings.optimizer, Part):
            optimizer = self._build_users_optimizer(settings.optimizer, parameters, maximize)
        else:
            optimizer = self._build_default_optimizer(formulation, parameters, maximize)

        group = optimizer.param_groups[0]
        learning_rate = group.get("lr")
        if settings.lr_scheduler is None:
            scheduler = self._build_default_scheduler(formulation, optimizer, index, trainer)
            interval = "step"
        else:
            scheduler = self._build_users_scheduler(settings.lr_scheduler, optimizer)
            interval = settings.lr_scheduler.interval
        if maximize and settings.theta_lr and group.get("initial_lr", learning_rate) != learning_rate:
            raise InputError("dual.theta_lr has no effect, since dual.lr_scheduler sets the rate itself. Make it null.")

        if isinstance(scheduler, ReduceLROnPlateau):
            if index < len(self.saved_plateau_states):
                scheduler.load_state_dict(self.saved_plateau_states[index])
            self._plateau_schedulers[index] = scheduler
            return {"optimizer": optimizer}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": interval}}

    def _build_default_optimizer(
        self, formulation: Formulation, parameters: Sequence[nn.Parameter], maximize: bool
    ) -> Optimizer:
        """Build Adam or SGD, as the settings say."""
        learning_rate = formulation.max_learning_rates(self.settings)[int(maximize)]
        if self.settings.optimizer == "sgd":
            return torch.optim.SGD(parameters, learning_rate, maximize=maximize)
        fused = parameters[0].device.type in ("cpu", "cuda")
        return torch.optim.Adam(
            parameters, learning_rate, formulation.adam_betas, ADAM_EPSILON, maximize=maximize, fused=fused
        )

    def _build_users_optimizer(self, part: Part, parameters: Sequence[nn.Parameter], maximize: bool) -> Optimizer:
        """Build the optimiser that the settings name. It maximises only if it has that option."""
        learning_rate = self.settings.lr
        if maximize and self.settings.theta_lr:
            learning_rate = self.settings.theta_lr
        arguments: dict[str, Any] = {"lr": learning_rate} if learning_rate else {}
        optimizer: Optimizer = part.build(f"{self.stage}.optimizer", parameters, base=Optimizer, **arguments)
        closure = inspect.signature(optimizer.step).parameters.get("closure")
        if self.stage == "dual" and closure is not None and closure.default is closure.empty:
            raise InputError(f"dual.optimizer: {part.name} searches along a line, which a game can't use.")
        for group in optimizer.param_groups:
            if maximize and "maximize" in group:
                group["maximize"] = True
        return optimizer

    def _build_default_scheduler(
        self, formulation: Formulation, optimizer: Optimizer, index: int, trainer: Trainer | None
    ) -> LRScheduler:
        """Build the scheduler that follows `schedule_factor`, and keeps a built-in optimiser under its useful rate."""
        settings = self.settings
        steps_per_epoch = _count_steps_per_epoch(settings.batches_per_epoch, trainer)
        max_rate = math.inf if isinstance(settings.optimizer, Part) else optimizer.param_groups[0]["lr"]

        def factor(step: int) -> float:
            peak = 1.0 if math.isinf(max_rate) else min(self._useful_rate(formulation, index) / max_rate, 1.0)
            return peak * schedule_factor(settings, step, steps_per_epoch)

        return LambdaLR(optimizer, factor)

    def _build_users_scheduler(self, part: SchedulerPart, optimizer: Optimizer) -> LRScheduler:
        """Build the scheduler that the settings name, and check that its options suit it."""
        key = f"{self.stage}.lr_scheduler"
        scheduler: LRScheduler = part.build(key, optimizer, base=LRScheduler)
        follows_metric = isinstance(scheduler, ReduceLROnPlateau)
        if follows_metric and part.interval == "step":
            raise InputError(f"{key}.interval: {part.name} steps at each evaluation. Leave it out.")
        if part.monitor is not None and not follows_metric:
            raise InputError(f"{key}.monitor is for a ReduceLROnPlateau, and {part.name} is not one. Leave it out.")
        return scheduler

    def _useful_rate(self, formulation: Formulation, index: int) -> float:
        """Return the largest learning rate that is useful to an optimiser, given the best error so far."""
        if formulation.has_bounds and not self.evaluator.history:  # The gap is unknown until the first evaluation.
            return 0.0
        error = self.evaluator.best_error
        if self._error_of_useful_rates != error:  # The rates are cached, since computing them makes a GPU wait.
            self._useful_rates = formulation.useful_learning_rates(self.evaluator.problem, error)
            self._error_of_useful_rates = error
        return self._useful_rates[index]

    def update_after_evaluation(self, formulation: Formulation, metrics: dict[str, float]) -> None:
        """Update the useful learning rates, and step any `ReduceLROnPlateau` on the metric that it monitors."""
        self._useful_rate(formulation, 0)  # This fills the cache now, and not within the next training step.
        if not metrics["epoch"] or not self._plateau_schedulers:
            return
        assert self.settings.lr_scheduler is not None
        default_monitor = "error" if formulation.has_bounds else "rho"
        monitor = self.settings.lr_scheduler.monitor or default_monitor
        name = monitor.removeprefix(f"{self.stage}/")
        if name not in metrics:
            raise InputError(f"{self.stage}.lr_scheduler.monitor: there is no {monitor!r}. {suggest(name, metrics)}")
        for scheduler in self._plateau_schedulers.values():
            scheduler.step(metrics[name])

    def plateau_states(self) -> list[dict[str, Any]]:
        """Return the states of the `ReduceLROnPlateau` schedulers, for a checkpoint."""
        return [scheduler.state_dict() for scheduler in self._plateau_schedulers.values()]


def trainable_parameters(module: nn.Module, excluding: Iterable[nn.Parameter] = ()) -> list[nn.Parameter]:
    """Return the module's parameters that require gradients, in order, apart from those in `excluding`."""
    excluded = set(excluding)
    return [parameter for parameter in module.parameters() if parameter.requires_grad and parameter not in excluded]


def _count_steps_per_epoch(batches: int, trainer: Trainer | None) -> int:
    """Return how often an optimiser steps in an epoch of so many batches, under the Trainer's limits."""
    if trainer is None:
        return batches
    limit = trainer.limit_train_batches
    batches = min(batches, limit) if isinstance(limit, int) else int(batches * limit)
    return max(math.ceil(batches / trainer.accumulate_grad_batches), 1)


def schedule_factor(settings: StageSettings, step: int, steps_per_epoch: int) -> float:
    """Return the fraction of the peak learning rate to use at a step.

    The schedule "step" is constant, "cosine" anneals once over all the epochs, and "restarts" warms up and anneals in
    each cycle. Any of them is also halved every `halve_every` epochs, if that is set.
    """
    epoch, step_in_epoch = divmod(step, steps_per_epoch)
    factor = 0.5 ** (epoch // settings.halve_every) if settings.halve_every else 1.0
    if settings.schedule == "step":
        return factor
    epochs = find_cycle(settings, epoch) if settings.schedule == "restarts" else range(settings.epochs)
    progress = min((epoch - epochs.start + (step_in_epoch + 0.5) / steps_per_epoch) / len(epochs), 1)
    if settings.schedule == "restarts":
        # A scheduler sets a cycle's first rate before the evaluation that decides its peak, so that rate is zero.
        is_first_step = epoch == epochs.start and step_in_epoch == 0
        factor *= 0 if is_first_step else min(progress / WARM_UP_FRACTION, 1)
    return factor * (1 + math.cos(math.pi * progress)) / 2


def find_cycle(settings: StageSettings, epoch: int) -> range:
    """Return the epochs of the cycle that contains `epoch`. A cycle is cut short at the stage's last epoch.

    >>> find_cycle(StageSettings(), 4)
    range(3, 7)
    """
    start = 0
    length = 1
    while start + length <= epoch:
        start += length
        length = min(2 * length, LONGEST_CYCLE)
    if epoch >= settings.epochs:  # A user's Trainer may run for longer than the stage's setting.
        return range(start, start + length)
    return range(start, min(start + length, settings.epochs))


def list_cycle_ends(settings: StageSettings, epochs: int) -> list[int]:
    """Return zero, and then the epoch count at the end of each cycle that is complete after `epochs` epochs.

    >>> list_cycle_ends(StageSettings(), 10)
    [0, 1, 3, 7]
    """
    ends = [0]
    while (end := find_cycle(settings, ends[-1]).stop) <= epochs:
        ends.append(end)
    return ends


def is_evaluation_due(settings: StageSettings, epoch: int, rows: int) -> bool:
    """Return whether a cycle ends with `epoch`, after enough training to justify evaluating `rows` scenarios.

    >>> [[e + 1 for e in range(32) if is_evaluation_due(StageSettings(), e, rows)] for rows in (50_000, 1_000_000)]
    [[1, 3, 7, 15, 31], [15, 31]]
    """
    return epoch == find_cycle(settings, epoch)[-1] and epoch + 1 >= rows // EVALUATION_ROWS_PER_EPOCH
