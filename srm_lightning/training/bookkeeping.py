"""The work around a stage's steps. As a callback it goes on whichever hooks a subclass of the module overrides."""

import math
import time
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from srm_lightning.errors import InputError
from srm_lightning.problem.problem import sketch_of
from srm_lightning.problem.sample import Sample
from srm_lightning.training.data import ScenarioDataModule
from srm_lightning.training.devices import agree_on, float64_device, keep_utility_on_cpu


class StageLifecycleCallback(Callback):
    """Brings the data, evaluates before the first step and after the last, and ends on the best evaluation."""

    def __init__(self, module: Any) -> None:
        """`module` is the `StageModule` that makes it."""
        self.module, self._clock = module, 0.0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        module, evaluator, device = self.module, self.module.evaluator, trainer.strategy.root_device
        if stage == "fit" and not module.automatic_optimization and getattr(trainer.precision_plugin, "scaler", None):
            raise InputError(
                "Under 16-mixed the dual's two optimisers would each update the gradient scaler. Use bf16-mixed."
            )
        if stage != "predict":
            self._take_data(trainer)
            agree_on(trainer.strategy, evaluator.problem, module.problem, module.formulation)
            evaluator.sample = evaluator.problem.with_buffers(module.data.evaluation_share()).to(float64_device(device))
        if note := keep_utility_on_cpu(evaluator.problem, module.problem, device):
            module.notes.append(note)
        if float64_device(device) != device:
            module.float()
        evaluator.problem.to(float64_device(device))

    def _take_data(self, trainer: Trainer) -> None:
        module, problem, data = self.module, self.module.evaluator.problem, getattr(trainer, "datamodule", None)
        if not isinstance(data, ScenarioDataModule) or not data.fits(problem):
            raise InputError("Pass the Trainer the ScenarioDataModule on whose `evaluation` the Problem was built.")
        if (module.settings.batch_size or math.inf) < trainer.world_size:
            raise InputError(f"{module.stage}.batch_size is shared by all devices, so it needs a row for each.")
        if trainer.overfit_batches:  # type: ignore[attr-defined]
            raise InputError("overfit_batches can't be obeyed: every epoch has new batches. Use a small table.")
        if not problem.has_scenarios:
            problem.sketch, problem.has_scenarios = (
                sketch_of(problem.with_buffers(Sample.from_table(data.evaluation))),
                True,
            )
        module.evaluator.data = data

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = self.module
        self._clock, module.evaluated_at_step = time.perf_counter(), trainer.global_step
        if not module.history:
            self._log(trainer, module.evaluate({"epoch": 0}), step=0)

    def _log(self, trainer: Trainer, row: dict[str, float], step: int) -> None:
        """Straight to the loggers: a callback would take a logged number for a new evaluation's."""
        for logger in trainer.loggers:
            logger.log_metrics({f"{self.module.stage}/{key}": value for key, value in row.items()}, step=step)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.module.epoch_losses = []

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if outputs and "loss" in outputs:
            self.module.epoch_losses.append(outputs["loss"].detach())

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = self.module
        loss = module.mean_loss()  # refuses one that isn't finite
        if not trainer.global_step and not module.automatic_optimization:
            raise InputError(
                f"{type(module).__name__}.training_step took no step. Under manual optimisation it must call "
                "manual_backward, and step each of self.optimizers()."
            )
        if module.is_last_epoch and module.evaluated_at_step != trainer.global_step:
            module.evaluate_and_log()
        if loss and module.evaluated_at_step != trainer.global_step:  # an evaluation logs it with its own numbers
            self._log(
                trainer,
                {"epoch": trainer.current_epoch + 1, **loss},
                trainer.global_step // len(trainer.optimizers) - 1,
            )
        before, self._clock = self._clock, time.perf_counter()
        module.seconds += self._clock - before

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (state := self.module.evaluator.best_state) is not None:
            self.module.formulation.load_state_dict(state)


class StepSchedulers(Callback):
    """Under manual optimisation Lightning steps no scheduler. This steps those that `training_step` left alone."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._counts = [config.scheduler.last_epoch for config in trainer.lr_scheduler_configs]

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        for config, count_before in zip(trainer.lr_scheduler_configs, self._counts, strict=True):
            if isinstance(config.scheduler, ReduceLROnPlateau):
                raise InputError("Give this stage its ReduceLROnPlateau as the setting lr_scheduler, with a monitor.")
            done = batch_idx + 1 if config.interval == "step" else trainer.current_epoch + 1
            is_due = config.interval == "step" or batch_idx + 1 == trainer.num_training_batches
            if is_due and done % config.frequency == 0 and config.scheduler.last_epoch == count_before:
                config.scheduler.step()
