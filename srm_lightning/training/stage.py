"""What the primal and the dual module have in common: their loss, optimisers, validation and checkpoints."""

import copy
import math
import re
from functools import partial
from typing import Any, Protocol

import pandas as pd
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from srm_lightning.config.settings import Config
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError, NumericalError, suggest
from srm_lightning.networks.cash import float64_copy
from srm_lightning.networks.layers import seeded
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.bookkeeping import StageLifecycleCallback, StepSchedulers
from srm_lightning.training.data import Batching, ScenarioDataModule
from srm_lightning.training.evaluator import Evaluator, metrics_of, without_gradients
from srm_lightning.training.methods.formulation import Formulation
from srm_lightning.training.optimizers import build_optimizer, build_scheduler, steps_an_epoch
from srm_lightning.training.saved_state import (
    describe_problem,
    forget_evaluations,
    hyperparameters,
    is_of_problem,
    upgrade,
)


class EvaluationCallback(Callback):
    """A callback that is told of each evaluation before it is logged, and may add numbers to its row."""

    def on_evaluation(self, trainer: Trainer, module: "StageModule", solution: Solution, row: dict[str, float]) -> None:
        """During `fit`, `module.history` already ends with `row`."""


class CallbackSource(Protocol):
    """What a stage needs of its `Method`, beyond the formulation."""

    def unasked_callbacks(self, stage: str) -> list[Callback]: ...


class StageModule(LightningModule):
    """Trains a formulation. Validation evaluates it in float64, on the whole evaluation sample as one batch.

    The work around the steps is done by the callback `StageLifecycleCallback`, which leaves the usual hooks free for subclasses.
    """

    stage: str

    def __init__(self, problem: Problem, formulation: Formulation, config: Config, method: CallbackSource) -> None:
        super().__init__()
        self.problem, self.formulation, self.config = copy.deepcopy(problem), formulation, config
        self.evaluator = Evaluator(problem, config.tolerance)
        self.seconds = 0.0
        self.notes: list[str] = []
        self.epoch_losses: list[Tensor] = []
        self.evaluated_at_step = 0
        self.method = method
        self.adds_callbacks = True  # a run passes the method's callbacks to its Trainer itself
        self.doubled_every: int | None = None
        # Lightning would step these after a checkpoint is written, and in epochs with no evaluation.
        self._plateau_schedulers: list[ReduceLROnPlateau] = []
        self._plateau_states: list[dict[str, Any]] = []
        self._useful_rates: tuple[float, list[float]] = (math.nan, [])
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
    def data(self) -> ScenarioDataModule:
        if self.evaluator.data is None:
            raise InputError(f"{type(self).__name__}.configure_callbacks must include super().configure_callbacks().")
        return self.evaluator.data

    @property
    def sample(self) -> Sample:
        """This rank's share of the evaluation sample."""
        assert self.evaluator.sample is not None
        return self.evaluator.sample

    @property
    def is_last_epoch(self) -> bool:
        trainer = self.trainer
        out_of_steps = 0 <= trainer.max_steps <= trainer.global_step
        return trainer.should_stop or out_of_steps or self.current_epoch + 1 == trainer.max_epochs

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
            return self.formulation.predict(
                self.problem, _with_buffers(self.problem, pnl.to(self.problem.risk_tolerance))
            )
        problem = self.evaluator.problem
        device = problem.risk_tolerance.device
        answer = float64_copy(self.formulation, device).predict(
            problem, _with_buffers(problem, pnl.to(device).double())
        )
        return answer.to(pnl.dtype if pnl.is_floating_point() else torch.float64).to(pnl.device)

    def loss(self, batch: Sample) -> Tensor:
        """The method's loss on a batch. Any dropout in it follows from the seed and the step, so resuming is exact."""
        seed = hash((self.config.seed, self.batching.stream, self.global_step, self.global_rank)) % 2**32
        formulation, problem = self.formulation, self.problem
        if formulation.nothing_to_learn:  # a gradient of zero, which Lightning's loop and DDP still need
            return 0 * torch.stack([each.sum() for each in self.parameters() if each.requires_grad]).sum()
        try:
            with seeded(seed, self.device):
                loss = formulation.loss(problem, formulation.weighted_to_tail(problem, problem.with_buffers(batch)))
        except RuntimeError as error:
            if not re.search("dtype|scalar type", str(error)):
                raise
            raise InputError(
                f"{type(formulation).__name__}.loss mixes precisions ({error}). The batch is float64 and a new layer "
                "is float32, so build the layer with .double(), or convert its input and output."
            ) from error
        if not isinstance(loss, Tensor) or loss.numel() != 1 or (torch.is_grad_enabled() and not loss.requires_grad):
            name = type(self.formulation).__name__
            raise InputError(f"{name}.loss must return a tensor of one number that depends on the networks' outputs.")
        return loss

    def configure_callbacks(self) -> list[Callback]:
        """A subclass that overrides this must include these.

        It is also the one hook before EarlyStopping's `setup`, which must know how often validation runs.
        """
        every, trainer = self.settings.evaluate_every, self.trainer
        if every is not None and trainer.state.fn == "fit":
            if trainer.check_val_every_n_epoch not in (1, every) or trainer.val_check_interval != 1.0:
                raise InputError(
                    f"{self.stage}.evaluate_every and the Trainer both say when to evaluate. Leave one out."
                )
            trainer.check_val_every_n_epoch = every
        own = [StageLifecycleCallback(self), *([] if self.automatic_optimization else [StepSchedulers()])]
        passed = tuple(type(each) for each in trainer.callbacks)  # type: ignore[attr-defined]
        of_method = (
            self.method.unasked_callbacks(self.stage) if trainer.state.fn == "fit" and self.adds_callbacks else []
        )
        return [*own, *(each for each in of_method if not any(issubclass(kind, type(each)) for kind in passed))]

    def _players(self) -> list[list[nn.Parameter]]:
        """The parameters of each optimiser."""
        return [[each for each in self.parameters() if each.requires_grad]]

    def configure_optimizers(self) -> Any:
        """Override this as in any LightningModule. Your optimisers then keep their own rates."""
        steps = self.settings.batches_per_epoch
        if self._trainer is not None:
            steps = steps_an_epoch(steps, self.trainer.limit_train_batches, self.trainer.accumulate_grad_batches)
        configured, self._plateau_schedulers = [], []
        for index, parameters in enumerate(self._players()):
            optimizer = build_optimizer(self.stage, self.settings, self.formulation, parameters, index)
            rate = optimizer.param_groups[0].get("lr")
            found = build_scheduler(self.stage, self.settings, optimizer, steps, partial(self._useful_rate, index))
            if index and self.settings.theta_lr and optimizer.param_groups[0].get("initial_lr", rate) != rate:
                raise InputError(
                    "dual.theta_lr has no effect, since dual.lr_scheduler sets the rate itself. Make it null."
                )
            if isinstance(found["scheduler"], ReduceLROnPlateau):
                self._plateau_schedulers.append(found["scheduler"])
            configured.append({"optimizer": optimizer} | ({} if self._plateau_schedulers else {"lr_scheduler": found}))
        for scheduler, state in zip(self._plateau_schedulers, self._plateau_states, strict=False):
            scheduler.load_state_dict(state)
        return configured[0] if len(configured) == 1 else configured

    def _useful_rate(self, index: int) -> float:
        if self.formulation.bracketed and not self.history:  # the gap isn't known until the first evaluation
            return 0.0
        error = self.evaluator.best_error
        if self._useful_rates[0] != error:  # only then, since a GPU would wait for them at every step
            self._useful_rates = error, self.formulation.useful_rates(self.evaluator.problem, error)
        return self._useful_rates[1][index]

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Only batches to train on move. The others stay in float64, and go where they are evaluated."""
        if self._trainer is not None and not self.trainer.predicting:
            _ = self.data  # refuses a module that `StageLifecycleCallback` hasn't set up
        if self._trainer is not None and not self.trainer.training:
            return batch
        dtype = self.problem.risk_tolerance.dtype
        return batch if device.type == "cpu" and dtype == torch.float64 else batch.to(device, dtype)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def validation_step(self, batch: Sample, batch_idx: int) -> None:
        if self.trainer.state.fn != "fit":
            self._log(self._evaluate_a_copy())
        elif not self.trainer.sanity_checking:  # the evaluation before the first step is the sanity check
            self.evaluate_and_log()

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def test_step(self, batch: Sample, batch_idx: int) -> None:
        self._log(self._evaluate_a_copy())

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        pnl = batch.pnl if isinstance(batch, Sample) else batch[0] if isinstance(batch, list) else batch
        with without_gradients():
            return self.forward(pnl)

    def mean_loss(self) -> dict[str, float]:
        """The epoch's so far, as part of a row."""
        if not self.epoch_losses:
            return {}
        if not math.isfinite(loss := float(torch.stack(self.epoch_losses).mean())):
            coarse = ", raise the Trainer's precision" if "16" in self.trainer.precision else ""
            raise NumericalError(
                f"The {self.stage} loss became {loss} in epoch {self.current_epoch + 1}. The utility overflows at the "
                f"positions tried: lower the {self.stage}'s rate or utility.alpha{coarse}, or restate the P&L in "
                "larger units."
            )
        return {"loss": loss}

    def evaluate_and_log(self) -> None:
        if self.evaluated_at_step != self.global_step:  # on resuming, Lightning may repeat a validation
            self.evaluated_at_step = self.global_step
            self.evaluate({"epoch": self.current_epoch + 1, **self.mean_loss()})
        # A number that an earlier evaluation had, and this one lacks, must not linger for a callback to read.
        self._log({key: math.nan for row in self.history for key in row} | self.history[-1])

    def evaluate(self, row: dict[str, float]) -> dict[str, float]:
        """Complete `row`, and add it to the history."""
        with without_gradients():
            self._tell_callbacks(self.evaluator.evaluate(self.formulation, row), row)
        self._useful_rate(0)  # now, and not within the next step
        for scheduler in self._plateau_schedulers if row["epoch"] else ():
            assert self.settings.lr_scheduler is not None
            monitor = self.settings.lr_scheduler.monitor or ("error" if self.formulation.bracketed else "rho")
            if (name := monitor.removeprefix(f"{self.stage}/")) not in row:
                raise InputError(f"{self.stage}.lr_scheduler.monitor: there is no {monitor!r}. {suggest(name, row)}")
            scheduler.step(row[name])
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
        problem = self.evaluator.problem
        checkpoint["stage"], checkpoint["settings"] = self.stage, hyperparameters(self.config, problem)
        checkpoint["problem"] = describe_problem(problem)
        checkpoint["progress"] = self.evaluator.state_dict() | {"seconds": self.seconds}
        # A subclass's `save_hyperparameters()` takes in these objects, which could only be saved by pickling them.
        saved = checkpoint["hyper_parameters"].items()
        checkpoint["hyper_parameters"] = {
            k: v for k, v in saved if not (isinstance(v, Problem | StageModule) or v is self.method)
        }
        checkpoint["plateau_schedulers"] = [scheduler.state_dict() for scheduler in self._plateau_schedulers]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade(checkpoint)
        if not is_of_problem(checkpoint, self.evaluator.problem):
            forget_evaluations(checkpoint)
        # The problem is frozen. Its saved tensors may have been rounded for a device, so this module's own stay.
        learned = {key: value for key, value in checkpoint["state_dict"].items() if not key.startswith("problem.")}
        checkpoint["state_dict"] = learned | self.problem.state_dict(prefix="problem.")
        self.evaluator.load_state_dict(checkpoint["progress"])
        self.seconds = checkpoint["progress"]["seconds"]
        self._plateau_states = checkpoint.get("plateau_schedulers", [])


def _with_buffers(problem: Problem, pnl: Tensor) -> Tensor:
    return pnl if problem.capital_buffers is None else pnl + problem.capital_buffers
