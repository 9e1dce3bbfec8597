"""What the primal and the dual module have in common: devices, the validation loop and checkpoints."""

import copy
import math
import time
from typing import Any

import pandas as pd
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from srm_lightning.config.settings import Config, TableSettings
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.networks.cash import float64_copy
from srm_lightning.networks.randomness import seeded
from srm_lightning.problem.problem import Problem, sketch_of
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.data import Batching, ScenarioDataModule
from srm_lightning.training.devices import agree_on, float64_device
from srm_lightning.training.evaluator import Evaluator, metrics_of, without_gradients
from srm_lightning.training.methods.formulation import Formulation
from srm_lightning.training.saved_state import describe_problem, hyperparameters, upgrade


class EvaluationCallback(Callback):
    """A callback that is told of each evaluation before it is logged, and may add numbers to its row."""

    def on_evaluation(self, trainer: Trainer, module: "Stage", solution: Solution, row: dict[str, float]) -> None:
        """During `fit`, `module.history` already ends with `row`."""


class Stage(LightningModule):
    """Trains a formulation. Validation evaluates it in float64, on the whole evaluation sample as one batch.

    There is also an evaluation before the first step, and after the last if validation isn't due then.
    """

    stage: str

    def __init__(self, problem: Problem, formulation: Formulation, config: Config) -> None:
        super().__init__()
        self.problem, self.formulation, self.config = copy.deepcopy(problem), formulation, config
        self.evaluator = Evaluator(problem, config.tolerance)
        self.seconds = self._clock = 0.0
        self._losses: list[Tensor] = []
        self._evaluated_at_step = 0
        self._save_settings()

    def _save_settings(self) -> None:
        """Outside `__init__`, where Lightning would look through a subclass's arguments as well."""
        self.save_hyperparameters(hyperparameters(self.config, self.evaluator.problem))

    @property
    def settings(self) -> StageSettings:
        settings: StageSettings = getattr(self.config, self.stage)
        return settings

    @property
    def batching(self) -> Batching:
        size, count = self.settings.batch_size, self.settings.batches_per_epoch
        return Batching(size, count, self.formulation.favours_tails, stream=int(self.stage == "dual"))

    @property
    def history(self) -> list[dict[str, float]]:
        """A row for each evaluation during training."""
        return self.evaluator.history

    @property
    def sample(self) -> Sample:
        assert self.evaluator.sample is not None
        return self.evaluator.sample

    def solution(self) -> Solution:
        return self.evaluator.best_solution(self.formulation)

    def forward(self, pnl: Any) -> Tensor:
        """The answer for the scenarios `pnl`: a tensor or an array (M, N), or a DataFrame, which is matched by name.

        It is computed in float64 and in eval mode, as the saved policy is. Within a training step it is computed by
        the networks as they are, with gradients.
        """
        if not isinstance(pnl, Tensor):
            table = pnl if isinstance(pnl, pd.DataFrame) else torch.as_tensor(pnl, dtype=torch.float64).numpy()
            pnl = torch.from_numpy(read_scenarios(TableSettings(), table, self.problem.names).pnl)
        if pnl.ndim != 2 or pnl.shape[1] != len(self.problem.names):
            raise InputError(f"The P&L must have the shape (rows, {len(self.problem.names)}); got {tuple(pnl.shape)}.")
        if self._trainer is not None and self.trainer.training and torch.is_grad_enabled():
            return self.formulation.predict(self.problem, pnl.to(self.problem.units))
        problem = self.evaluator.problem
        device = problem.units.device
        answer = float64_copy(self.formulation, device).predict(problem, pnl.to(device).double())
        return answer.to(pnl.dtype if pnl.is_floating_point() else torch.float64).to(pnl.device)

    def loss(self, batch: Sample) -> Tensor:
        """The method's loss on a batch. Any dropout in it follows from the seed and the step, so resuming is exact."""
        seed = hash((self.config.seed, self.batching.stream, self.global_step, self.global_rank)) % 2**32
        with seeded(seed, self.device):
            return self.formulation.loss(self.problem, batch)

    def configure_callbacks(self) -> list[Callback]:
        """Adds none. It is the one hook before EarlyStopping's `setup`, which must know how often validation runs."""
        every, trainer = self.settings.evaluate_every, self.trainer
        if every is not None and trainer.state.fn == "fit":
            if trainer.check_val_every_n_epoch not in (1, every) or trainer.val_check_interval != 1.0:
                raise InputError(
                    f"{self.stage}.evaluate_every and the Trainer both say when to evaluate. Leave one out."
                )
            trainer.check_val_every_n_epoch = every
        return []

    def setup(self, stage: str) -> None:
        trainer, problem = self.trainer, self.evaluator.problem
        if stage != "predict":
            self._take_data(getattr(trainer, "datamodule", None))
            agree_on(trainer.strategy, problem, self.problem, self.formulation)
        device = trainer.strategy.root_device
        if float64_device(device) != device:
            self.float()
        problem.to(float64_device(device))
        if stage != "predict":
            self.evaluator.sample = self.data.evaluation_share().to(float64_device(device))

    def _take_data(self, data: Any) -> None:
        trainer, problem = self.trainer, self.evaluator.problem
        if not isinstance(data, ScenarioDataModule) or not problem.is_sized_to(data.evaluation):
            raise InputError("Pass the Trainer the ScenarioDataModule on whose `evaluation` the Problem was built.")
        if (self.settings.batch_size or math.inf) < trainer.world_size:
            raise InputError(f"{self.stage}.batch_size is shared by all devices, so it needs a row for each.")
        if trainer.overfit_batches:  # type: ignore[attr-defined]
            raise InputError("overfit_batches can't be obeyed: every epoch has new batches. Use a small table.")
        if not problem.has_scenarios:
            problem.sketch, problem.has_scenarios = sketch_of(Sample.of(data.evaluation)), True
        self.data = data

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Only batches to train on move. The others stay in float64, and go where they are evaluated."""
        if self._trainer is not None and not self.trainer.training:
            return batch
        dtype = self.problem.units.dtype
        return batch if device.type == "cpu" and dtype == torch.float64 else batch.to(device, dtype)

    def on_train_start(self) -> None:
        self._clock, self._evaluated_at_step = time.perf_counter(), self.global_step
        if not self.history:
            # Straight to the loggers: a callback would take a logged number for the first epoch's.
            metrics = {f"{self.stage}/{key}": value for key, value in self._evaluate({"epoch": 0}).items()}
            for logger in self.loggers:
                logger.log_metrics(metrics, step=0)

    def on_train_epoch_start(self) -> None:
        self._losses = []

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if outputs and "loss" in outputs:
            self._losses.append(outputs["loss"].detach())

    def validation_step(self, batch: Sample, batch_idx: int) -> None:
        if self.trainer.state.fn != "fit":
            self._log(self._evaluate_a_copy())
        elif not self.trainer.sanity_checking:  # `on_train_start` is about to evaluate, which is the sanity check
            self._evaluate_after_steps()

    def on_train_epoch_end(self) -> None:
        self._mean_loss()
        if self.is_last_epoch and self._evaluated_at_step != self.global_step:
            self._evaluate_after_steps()
        before, self._clock = self._clock, time.perf_counter()
        self.seconds += self._clock - before

    def on_fit_end(self) -> None:
        """The module ends in the state that its answer comes from."""
        if self.evaluator.best_state is not None:
            self.formulation.load_state_dict(self.evaluator.best_state)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        with without_gradients():
            return self.forward(
                batch.pnl if isinstance(batch, Sample) else batch[0] if isinstance(batch, list) else batch
            )

    @property
    def is_last_epoch(self) -> bool:
        trainer = self.trainer
        out_of_steps = 0 <= trainer.max_steps <= trainer.global_step
        return trainer.should_stop or out_of_steps or self.current_epoch + 1 == trainer.max_epochs

    def _mean_loss(self) -> dict[str, float]:
        """The epoch's so far, as part of a row."""
        if not self._losses:
            return {}
        if not math.isfinite(loss := float(torch.stack(self._losses).mean())):
            raise NumericalError(
                f"The {self.stage} loss became {loss} in epoch {self.current_epoch + 1}. The utility overflows at the "
                f"positions tried: lower the {self.stage}'s rate or utility.alpha, or restate the P&L in larger units."
            )
        return {"loss": loss}

    def _evaluate_after_steps(self) -> None:
        if self._evaluated_at_step != self.global_step:  # on resuming, Lightning may repeat a validation
            self._evaluated_at_step = self.global_step
            self._evaluate({"epoch": self.current_epoch + 1, **self._mean_loss()})
        # A number that an earlier evaluation had, and this one lacks, must not linger for a callback to read.
        self._log({key: math.nan for row in self.history for key in row} | self.history[-1])

    def _evaluate(self, row: dict[str, float]) -> dict[str, float]:
        with without_gradients():
            self._tell_callbacks(self.evaluator.evaluate(self.formulation, row), row)
        return row

    def _evaluate_a_copy(self) -> dict[str, float]:
        with without_gradients():
            solution = copy.deepcopy(self.formulation).evaluate(self.evaluator.problem, self.sample)
            self._tell_callbacks(solution, row := metrics_of(solution, self.evaluator.problem, self.formulation))
        return row

    def _tell_callbacks(self, solution: Solution, row: dict[str, float]) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, EvaluationCallback):
                callback.on_evaluation(self.trainer, self, solution, row)

    def _log(self, row: dict[str, float]) -> None:
        """As float64 tensors, since Lightning would round a plain number to float32. All ranks have the same."""
        metrics = {f"{self.stage}/{key}": self.sample.pnl.new_tensor(value) for key, value in row.items()}
        self.log_dict(metrics, reduce_fx="max", sync_dist=True, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = self.evaluator.state_dict() | {"seconds": self.seconds}
        checkpoint["problem"] = describe_problem(self.evaluator.problem)
        checkpoint["stage"] = self.stage

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade(checkpoint)
        self.evaluator.load_state_dict(checkpoint["progress"])
        self.seconds = checkpoint["progress"]["seconds"]
