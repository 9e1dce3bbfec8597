"""The callbacks that every module adds to its Trainer, for the work around the training steps.

This work is in callbacks so that it still happens when a subclass of the module overrides a hook.
"""

import math
import time
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from srm_lightning.errors import InputError
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.problem import keep_utility_on_cpu, make_sketch
from srm_lightning.problem.sample import Sample
from srm_lightning.training.data import ScenarioDataModule
from srm_lightning.training.devices import broadcast_initial_state, float64_device


class StageLifecycleCallback(Callback):
    """The callback that sets a module up, times it, and evaluates it before the first step and after the last.

    When fitting ends, it restores the state of the best evaluation.

    Args:
        module: The `StageModule` that creates this callback.
    """

    def __init__(self, module: Any) -> None:
        self.module = module
        self._last_time = 0.0

    @default_to_cpu()
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Give the evaluator its data, and put the problem and the sample on a device that has float64."""
        module = self.module
        evaluator = module.evaluator
        device = trainer.strategy.root_device
        evaluation_device, notes = float64_device(device)
        if stage == "fit" and not module.automatic_optimization and getattr(trainer.precision_plugin, "scaler", None):
            raise InputError(
                "Under 16-mixed the dual's two optimisers would each update the gradient scaler. Use bf16-mixed."
            )
        if stage != "predict":
            data = self._check_data(trainer)
            if not evaluator.problem.has_scenarios:  # The problem was rebuilt from a checkpoint.
                evaluator.problem.sketch = make_sketch(
                    evaluator.problem.with_buffers(Sample.from_table(data.evaluation))
                )
                evaluator.problem.has_scenarios = True
            broadcast_initial_state(trainer.strategy, evaluator.problem, module.problem, module.formulation)
            evaluator.load_sample(data, trainer.global_rank, trainer.world_size, evaluation_device)
        dtype = torch.float64 if evaluation_device == device else torch.float32
        utility_notes = keep_utility_on_cpu(evaluator.problem, device, dtype)
        if utility_notes:
            module.problem.utility = evaluator.problem.utility
        module.notes.extend(note for note in notes + utility_notes if note not in module.notes)
        if evaluation_device != device:  # The training device has no float64.
            module.float()
        evaluator.problem.to(evaluation_device)

    def _check_data(self, trainer: Trainer) -> ScenarioDataModule:
        """Check that the Trainer's DataModule and batch settings suit the module, and return the DataModule."""
        module = self.module
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, ScenarioDataModule) or not data.is_data_of(module.evaluator.problem):
            raise InputError("Pass the Trainer the ScenarioDataModule on whose `evaluation` the Problem was built.")
        if (module.settings.batch_size or math.inf) < trainer.world_size:
            raise InputError(
                f"{module.stage}.batch_size is divided among the devices, so it must be at least the number of devices."
            )
        if trainer.overfit_batches:  # type: ignore[attr-defined]
            raise InputError(
                "overfit_batches is not supported, because every epoch has new batches. Use a small table instead."
            )
        return data

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Start the clock, and evaluate the initial state unless the run is resuming."""
        module = self.module
        self._last_time = time.perf_counter()
        module.evaluated_at_step = trainer.global_step
        if not module.history:
            metrics = module.record_evaluation({"epoch": 0})
            self._send_to_loggers(trainer, metrics, step=0)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Forget the previous epoch's losses."""
        self.module.epoch_losses = []

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        """Record the learning rates at the start of each epoch. In the dual stage the second optimiser is Theta's."""
        if batch_idx == 0:
            rates = [optimizer.param_groups[0].get("lr") for optimizer in trainer.optimizers]
            named_rates = zip(("lr", "theta_lr"), rates, strict=False)
            self.module.epoch_rates = {name: float(rate) for name, rate in named_rates if rate is not None}

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Record the step's loss."""
        if outputs and "loss" in outputs:
            self.module.epoch_losses.append(outputs["loss"].detach())

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log the epoch's loss, make sure that the last epoch is evaluated, and add the time spent."""
        module = self.module
        summary = module.summarise_epoch()  # This raises an error if the loss is not finite.
        if not trainer.global_step and not module.automatic_optimization:
            raise InputError(
                f"{type(module).__name__}.training_step took no step. Under manual optimisation it must call "
                "manual_backward, and step each of self.optimizers()."
            )
        if module.is_last_epoch and module.evaluated_at_step != trainer.global_step:
            module.log_evaluation(module.evaluate())
        if summary and module.evaluated_at_step != trainer.global_step:  # An evaluation has logged the loss already.
            step = trainer.global_step // len(trainer.optimizers) - 1
            self._send_to_loggers(trainer, {"epoch": trainer.current_epoch + 1, **summary}, step)
        now = time.perf_counter()
        module.seconds += now - self._last_time
        self._last_time = now

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Restore the state of the best evaluation."""
        best_state = self.module.evaluator.best_state
        if best_state is not None:
            self.module.formulation.load_state_dict(best_state)

    def _send_to_loggers(self, trainer: Trainer, metrics: dict[str, float], step: int) -> None:
        """Log metrics without `self.log`, whose values a callback would mistake for those of a new validation."""
        for logger in trainer.loggers:
            logger.log_metrics({f"{self.module.stage}/{name}": value for name, value in metrics.items()}, step=step)


class StepSchedulers(Callback):
    """The callback that steps the schedulers under manual optimisation, where Lightning steps none.

    It leaves alone any scheduler that `training_step` has stepped itself.
    """

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        """Record how many steps each scheduler has taken."""
        self._steps_before = [config.scheduler.last_epoch for config in trainer.lr_scheduler_configs]

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Step each scheduler that is due and has not been stepped during this batch."""
        for config, steps_before in zip(trainer.lr_scheduler_configs, self._steps_before, strict=True):
            if isinstance(config.scheduler, ReduceLROnPlateau):
                raise InputError("Give this stage its ReduceLROnPlateau as the setting lr_scheduler, with a monitor.")
            if config.interval == "step":
                is_due = (batch_idx + 1) % config.frequency == 0
            else:
                is_last_batch = batch_idx + 1 == trainer.num_training_batches
                is_due = is_last_batch and (trainer.current_epoch + 1) % config.frequency == 0
            if is_due and config.scheduler.last_epoch == steps_before:
                config.scheduler.step()
