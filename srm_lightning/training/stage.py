"""What the primal and the dual module have in common: devices, evaluation, history and checkpoints."""

import copy
import math
import time
from collections.abc import Iterable
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from srm_lightning.config.settings import Config, StageSettings
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.data import Batching, ScenarioDataModule
from srm_lightning.training.devices import agree_on, float64_device
from srm_lightning.training.methods.formulation import Formulation
from srm_lightning.training.schedule import evaluation_due, rate_factor


class EvaluationCallback(Callback):
    """A callback that is told of each evaluation, in the Trainer's order, and may add numbers to its row."""

    def on_evaluation(self, trainer: Trainer, module: "Stage", solution: Solution, row: dict[str, float]) -> None:
        """`module.history` already ends with `row`."""


class Stage(LightningModule):
    """Trains a formulation, and evaluates it in float64 on the DataModule's evaluation sample.

    Evaluation runs before the first epoch and then on the schedule. It is not a validation loop, whose
    set-up would cost more than an epoch here does.
    """

    stage: str

    def __init__(self, problem: Problem, formulation: Formulation, config: Config) -> None:
        super().__init__()
        self.problem, self.formulation, self.config = copy.deepcopy(problem), formulation, config
        # Kept out of the module tree, where a move to a device without float64 would round it.
        self.__dict__["exact"] = copy.deepcopy(problem)
        self.exact: Problem
        self.history: list[dict[str, float]] = []
        self.best_error, self.seconds = math.inf, 0.0
        self._best: tuple[dict[str, Any], Solution | None] | None = None
        self._losses: list[Tensor] = []
        self._peak_rates: list[float] = []
        self._clock = 0.0

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning notes the current hook's name here forty times a step, and torch's checks are slow.
        if (value is None or isinstance(value, str)) and name in self.__dict__:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    @property
    def settings(self) -> StageSettings:
        settings: StageSettings = getattr(self.config, self.stage)
        return settings

    @property
    def batching(self) -> Batching:
        size, count = self.settings.batch_size, self.settings.batches_per_epoch
        return Batching(size, count, self.formulation.favours_tails, stream=int(self.stage == "dual"))

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ScenarioDataModule) or not self.exact.is_sized_to(data.evaluation):
            raise InputError("Pass trainer.fit the ScenarioDataModule on whose `evaluation` the Problem was built.")
        if (self.settings.batch_size or math.inf) < self.trainer.world_size:
            raise InputError(f"{self.stage}.batch_size is shared by all devices, so it needs a row for each.")
        agree_on(self.trainer.strategy, self.exact, self.problem, self.formulation)
        device = self.trainer.strategy.root_device
        if float64_device(device) != device:
            self.float()
        self.data, self.sample = data, data.evaluation_share().to(float64_device(device))
        self.exact.to(float64_device(device))

    def transfer_batch_to_device(self, batch: Sample, device: torch.device, dataloader_idx: int) -> Sample:
        return batch if device.type == "cpu" and self._wide else batch.to(device, self.problem.units.dtype)

    @property
    def _wide(self) -> bool:
        return self.problem.units.dtype == torch.float64

    def _optimizer(self, parameters: Iterable[nn.Parameter], maximize: bool = False) -> torch.optim.Optimizer:
        if self.settings.optimizer == "sgd":
            return torch.optim.SGD(parameters, self.settings.lr, maximize=maximize)
        fused = self.device.type in ("cpu", "cuda")
        betas = self.formulation.adam_betas
        return torch.optim.Adam(parameters, self.settings.lr, betas, 1e-12, maximize=maximize, fused=fused)

    def _loss(self, batch: Sample, index: int) -> Tensor:
        """The batch's loss, with the learning rates set for the step that it leads to."""
        factor = rate_factor(self.settings, self.current_epoch, index)
        for optimizer, peak in zip(self.trainer.optimizers, self._peak_rates, strict=False):
            optimizer.param_groups[0]["lr"] = peak * factor
        loss = self.formulation.loss(self.problem, batch)
        self._losses.append(loss.detach())
        return loss

    def on_train_start(self) -> None:
        self._clock = time.perf_counter()
        if not self.history:
            self._evaluate(0, {})

    def on_train_epoch_start(self) -> None:
        self._peak_rates = self.formulation.peak_rates(self.settings, self.exact, self.best_error)

    def on_train_epoch_end(self) -> None:
        losses, self._losses = self._losses, []
        if not losses:  # Lightning can replay this hook on resuming
            return
        epoch, loss = self.current_epoch, float(torch.stack(losses).mean())
        if not math.isfinite(loss):
            raise NumericalError(
                f"The {self.stage} loss became {loss} in epoch {epoch + 1}. The utility overflows at the "
                f"positions tried: lower {self.stage}.lr or utility.alpha, or restate the P&L in larger units."
            )
        if evaluation_due(self.settings, epoch, len(self.data.evaluation)) or self.is_last_epoch:
            self._evaluate(epoch + 1, {"loss": loss})
        self._tick()

    @property
    def is_last_epoch(self) -> bool:
        trainer = self.trainer
        out_of_steps = 0 <= trainer.max_steps <= trainer.global_step
        return trainer.should_stop or out_of_steps or self.current_epoch + 1 == trainer.max_epochs

    def _tick(self) -> None:
        before, self._clock = self._clock, time.perf_counter()
        self.seconds += self._clock - before

    @torch.no_grad()
    def _evaluate(self, epoch: int, row: dict[str, float]) -> None:
        formulation = self.formulation
        if formulation.fixed and self._best is not None:  # nothing that training changes can improve it
            solution = self.solution()
        else:
            solution = formulation.evaluate(self.exact, self.sample)
        error = solution.error(self.exact)
        if not formulation.ranked or self._improves(error, solution):
            self.best_error, self._best = error, (self._snapshot(), solution)
        found = {"rho": solution.rho, "lower": solution.lower, "upper": solution.upper, "gap": solution.gap}
        found |= {"error": error} | {name: formulation.penalty_weight(name) for name in formulation.penalties}
        row = {
            "epoch": epoch,
            **row,
            **{k: v for k, v in found.items() if v is not None and math.isfinite(v)},
        }
        self.history.append(row)
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, EvaluationCallback):
                callback.on_evaluation(self.trainer, self, solution, row)
        self.log_dict(
            {f"{self.stage}/{key}": float(value) for key, value in row.items()},
            reduce_fx="max",
            sync_dist=True,
        )

    def _improves(self, error: float, solution: Solution) -> bool:
        """A smaller error is better, except that nothing unproven beats a bracket within the tolerance."""
        if self._best is None:
            return True
        tolerance = self.config.tolerance
        proven = math.isfinite(solution.gap) and error <= tolerance
        was_proven = any("gap" in row and row["error"] <= tolerance for row in self.history)
        return proven if proven != was_proven else error < self.best_error

    def _snapshot(self) -> dict[str, Any]:
        return copy.deepcopy(self.formulation.state_dict())

    def on_fit_end(self) -> None:
        if self.formulation.ranked and self._best is not None:
            self.formulation.load_state_dict(self._best[0])

    @torch.no_grad()
    def solution(self) -> Solution:
        """The best evaluation, or under an unranked formulation the latest, on this rank's rows."""
        if self._best is None:
            raise InputError(f"The {self.stage} module has not been fitted.")
        state, solution = self._best
        if solution is None:  # a checkpoint holds the state, and not the rows that follow from it
            formulation = copy.deepcopy(self.formulation)
            formulation.load_state_dict(state)
            solution = formulation.solution(self.exact, self.sample)
            self._best = state, solution
        return solution

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = {
            "history": self.history,
            "best_error": self.best_error,
            "best_state": None if self._best is None else self._best[0],
            "seconds": self.seconds,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        progress = checkpoint["progress"]
        self.history, self.best_error, self.seconds = (progress[k] for k in ("history", "best_error", "seconds"))
        self._best = None if progress["best_state"] is None else (progress["best_state"], None)
