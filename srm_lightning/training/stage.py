"""The supporting code that `PrimalModule` and `DualModule` share: seeding, precision, logging and checkpoints.

The training step, the loss, the validation step and the optimisers of each module are in `modules.py`.
"""

import copy
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from srm_lightning.config.settings import Config
from srm_lightning.config.table_settings import TableSettings
from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError, NumericalError
from srm_lightning.migrations import upgrade_checkpoint
from srm_lightning.networks.cash import float64_copy
from srm_lightning.networks.layers import derive_seed, temporary_seed
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.reading.files.frames import is_data_frame
from srm_lightning.scenarios.reading.scenarios import read_scenarios
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.data import Batching, ScenarioDataModule
from srm_lightning.training.evaluator import Evaluator, collect_metrics, without_gradients
from srm_lightning.training.lifecycle import StageLifecycleCallback, StepSchedulers
from srm_lightning.training.methods.formulation import Formulation
from srm_lightning.training.optimizers import OptimizerFactory
from srm_lightning.training.saved_state import (
    describe_problem,
    describe_settings,
    forget_evaluations,
    is_checkpoint_of,
)


class EvaluationCallback(Callback):
    """A callback that sees each evaluation before it is logged, and may add metrics to it."""

    def on_evaluation(self, trainer: Trainer, module: "StageModule", solution: Solution, row: dict[str, float]) -> None:
        """Respond to an evaluation.

        Args:
            trainer: The module's Trainer.
            module: The module that was evaluated.
            solution: The solution that the evaluation found, on this rank's rows.
            row: The evaluation's metrics, which may be changed in place. During `fit` it is already the last entry of
                `module.history`.
        """


class CallbackSource(Protocol):
    """The part of a `Method` that a module needs once its formulation has been built."""

    def automatic_callbacks(self, stage: str) -> list[Callback]:
        """Return the callbacks that the module should add to a user's own Trainer."""


class StageModule(LightningModule):
    """The base class of the two modules, each of which trains one stage of a method.

    Setup, timing and the first and last evaluations are done by `StageLifecycleCallback`, so that a subclass may
    override the usual hooks without calling `super()`.

    Attributes:
        stage: "primal" or "dual".
        problem: A copy of the problem, which moves to the training device and takes its precision.
        formulation: The method's networks and loss.
        config: The method's settings.
        evaluator: The float64 copy of the problem, the evaluation sample, the history and the best state.
        seconds: The time spent in training so far.
        notes: Remarks for the result.
        epoch_losses: The loss of each step of the current epoch.
        epoch_rates: The learning rates at the first step of the current epoch, under the names `lr` and `theta_lr`.
        evaluated_at_step: The global step of the latest evaluation.
        adds_method_callbacks: Whether the module adds the method's callbacks to its Trainer. `Training` turns this
            off, because it passes them itself.
        doubling_interval: The number of epochs between doublings of the penalties, if a callback has doubled them.
    """

    stage: str

    def __init__(self, problem: Problem, formulation: Formulation, config: Config, method: CallbackSource) -> None:
        super().__init__()
        self.problem = copy.deepcopy(problem)
        self.formulation = formulation
        self.config = config
        self.method = method
        self.evaluator = Evaluator(problem, config.tolerance)
        self.seconds = 0.0
        self.notes: list[str] = []
        self.epoch_losses: list[Tensor] = []
        self.epoch_rates: dict[str, float] = {}
        self.evaluated_at_step = 0
        self.adds_method_callbacks = True
        self.doubling_interval: int | None = None
        self._optimizer_factory = OptimizerFactory(self.stage, self.settings, self.evaluator)
        self._save_settings()

    @property
    def settings(self) -> StageSettings:
        """This stage's section of the config."""
        settings: StageSettings = getattr(self.config, self.stage)
        return settings

    @property
    def batching(self) -> Batching:
        """The way in which the DataModule should draw this stage's batches."""
        return Batching(
            size=self.settings.batch_size,
            steps=self.settings.batches_per_epoch,
            favour_tails=self.formulation.favours_tails and not self.formulation.nothing_to_learn,
            stage_index=int(self.stage == "dual"),
            stratify=self.settings.stratify,
        )

    @property
    def history(self) -> list[dict[str, float]]:
        """The metrics of each evaluation during training."""
        return self.evaluator.history

    @property
    def data(self) -> ScenarioDataModule:
        """The DataModule that the Trainer was given."""
        if self.evaluator.data is None:
            raise InputError(f"{type(self).__name__}.configure_callbacks must include super().configure_callbacks().")
        return self.evaluator.data

    @property
    def sample(self) -> Sample:
        """This rank's rows of the evaluation sample, in float64 and with the buffers added."""
        assert self.evaluator.sample is not None
        return self.evaluator.sample

    @property
    def is_last_epoch(self) -> bool:
        """Whether the Trainer will stop after the current epoch."""
        trainer = self.trainer
        is_out_of_steps = 0 <= trainer.max_steps <= trainer.global_step
        return trainer.should_stop or is_out_of_steps or self.current_epoch + 1 == trainer.max_epochs

    def solution(self) -> Solution:
        """Return the solution of the best evaluation, on this rank's rows."""
        return self.evaluator.best_solution(self.formulation)

    def configure_callbacks(self) -> list[Callback]:
        """Return the callbacks that the module needs. A subclass that overrides this method must include them."""
        is_fitting = self.trainer.state.fn == "fit"
        if is_fitting:
            # EarlyStopping's `setup` must know how often validation runs, and this is the only earlier hook.
            self._set_validation_interval()
        callbacks: list[Callback] = [StageLifecycleCallback(self)]
        if not self.automatic_optimization:
            callbacks.append(StepSchedulers())
        if is_fitting and self.adds_method_callbacks:
            users_callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
            for callback in self.method.automatic_callbacks(self.stage):
                if not any(isinstance(other, type(callback)) for other in users_callbacks):
                    callbacks.append(callback)
        return callbacks

    def _set_validation_interval(self) -> None:
        """Pass the stage's setting `evaluate_every`, if there is one, to the Trainer."""
        interval = self.settings.evaluate_every
        if interval is None:
            return
        if self.trainer.check_val_every_n_epoch not in (1, interval) or self.trainer.val_check_interval != 1.0:
            raise InputError(f"{self.stage}.evaluate_every and the Trainer both say when to evaluate. Leave one out.")
        self.trainer.check_val_every_n_epoch = interval

    def _build_optimizer(self, parameters: Sequence[nn.Parameter], maximize: bool = False) -> dict[str, Any]:
        """Build an optimiser and its scheduler from the stage's settings, in the form that Lightning expects."""
        return self._optimizer_factory.build(self.formulation, parameters, maximize, self._trainer)

    # Seeding and precision

    @contextmanager
    def _seeded_step(self) -> Iterator[None]:
        """Seed torch's generators while the loss is computed, and explain any error from mixed precisions.

        Any dropout then depends only on the seed, the stage, the step and the rank, so a resumed run is exact.
        """
        seed = derive_seed(self.config.seed, self.batching.stage_index, self.global_step, self.global_rank)
        try:
            with temporary_seed(seed, self.device), default_to_cpu():
                yield
        except RuntimeError as error:
            if not re.search("dtype|scalar type", str(error)):
                raise
            raise InputError(
                f"{type(self.formulation).__name__}.loss mixes precisions ({error}). The batch is float64 and a new "
                "layer is float32, so build the layer with .double(), or convert its input and output."
            ) from error

    def _zero_loss(self) -> Tensor:
        """Return a loss of zero that depends on every parameter, since Lightning's loop and DDP need gradients."""
        return 0 * torch.stack([parameter.sum() for parameter in self.parameters() if parameter.requires_grad]).sum()

    def _check_loss(self, loss: object) -> None:
        """Check that a formulation's loss is a single number that can be differentiated."""
        if not isinstance(loss, Tensor) or loss.numel() != 1 or (torch.is_grad_enabled() and not loss.requires_grad):
            name = type(self.formulation).__name__
            raise InputError(f"{name}.loss must return a tensor of one number that depends on the networks' outputs.")

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Move a training batch to the device. Other batches stay in float64, and move when they are evaluated."""
        if self._trainer is not None and not self.trainer.predicting:
            _ = self.data  # This raises an error if `StageLifecycleCallback` has not set the module up.
        if self._trainer is not None and not self.trainer.training:
            return batch
        dtype = self.problem.risk_tolerance.dtype
        if device.type == "cpu" and dtype == torch.float64:
            return batch
        return batch.to(device, dtype)

    @default_to_cpu()
    def forward(self, pnl: Any) -> Tensor:
        """Return the primal's cash, (M, N), or the dual's density, (M, G), for any scenarios.

        The answer is computed in float64 and in eval mode, as the saved policy's is. Within a training step it is
        computed by the networks as they are, with gradients.

        Args:
            pnl: A tensor or an array, (M, N), or a DataFrame, whose columns are matched by name.
        """
        pnl = self._to_pnl_tensor(pnl)
        if self._trainer is not None and self.trainer.training and torch.is_grad_enabled():
            buffered_pnl = _add_buffers(self.problem, pnl.to(self.problem.risk_tolerance))
            return self.formulation.predict(self.problem, buffered_pnl)
        problem = self.evaluator.problem
        device = problem.risk_tolerance.device
        formulation = float64_copy(self.formulation, device)
        prediction = formulation.predict(problem, _add_buffers(problem, pnl.to(device).double()))
        dtype = pnl.dtype if pnl.is_floating_point() else torch.float64
        return prediction.to(dtype).to(pnl.device)

    def _to_pnl_tensor(self, pnl: Any) -> Tensor:
        """Convert a user's scenarios to a tensor, (M, N), with the institutions in the problem's order."""
        names = self.problem.names
        if isinstance(pnl, Tensor):
            tensor = pnl
        else:
            table = pnl if is_data_frame(pnl) else torch.as_tensor(pnl, dtype=torch.float64).numpy()
            tensor = torch.from_numpy(read_scenarios(TableSettings(), table, names).pnl)
        if tensor.ndim != 2 or tensor.shape[1] != len(names):
            raise InputError(f"The P&L must have the shape (rows, {len(names)}); got {tuple(tensor.shape)}.")
        return tensor

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Call the module on a batch, which is a `Sample`, a tensor, or the list that a TensorDataset gives."""
        if isinstance(batch, Sample):
            pnl = batch.pnl
        elif isinstance(batch, list):
            pnl = batch[0]
        else:
            pnl = batch
        with without_gradients():
            return self.forward(pnl)

    # Evaluation and logging

    def evaluate(self) -> dict[str, float]:
        """Call `formulation.evaluate` in float64 on the whole evaluation sample, and return the metrics.

        During `fit` the evaluation joins the history. At other times it is made on a copy, and changes nothing.
        """
        if self.trainer.state.fn != "fit":
            return self._evaluate_copy()
        if self.evaluated_at_step != self.global_step:  # Lightning may repeat a validation when it resumes.
            self.evaluated_at_step = self.global_step
            self.record_evaluation({"epoch": self.current_epoch + 1, **self.summarise_epoch()})
        # A metric that only earlier evaluations had becomes NaN, so that no callback reads a stale value.
        missing = {name: math.nan for row in self.history for name in row}
        return missing | self.history[-1]

    def record_evaluation(self, row: dict[str, float]) -> dict[str, float]:
        """Evaluate the formulation, add its metrics to `row`, append `row` to the history, and return it."""
        with without_gradients():
            self._notify_callbacks(self.evaluator.evaluate(self.formulation, row), row)
        self._optimizer_factory.update_after_evaluation(self.formulation, row)
        return row

    def _evaluate_copy(self) -> dict[str, float]:
        """Return the metrics of a copy of the formulation, because an evaluation may change the totals."""
        problem = self.evaluator.problem
        with without_gradients():
            solution = copy.deepcopy(self.formulation).evaluate(problem, self.sample)
            row = collect_metrics(solution, problem, self.formulation)
            self._notify_callbacks(solution, row)
        return row

    def _notify_callbacks(self, solution: Solution, row: dict[str, float]) -> None:
        """Pass an evaluation to each `EvaluationCallback` of the Trainer."""
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, EvaluationCallback):
                callback.on_evaluation(self.trainer, self, solution, row)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def test_step(self, batch: Sample, batch_idx: int) -> None:
        """Evaluate the module and log the metrics, as validation does."""
        self.log_evaluation(self._evaluate_copy())

    @default_to_cpu()
    def log_evaluation(self, metrics: dict[str, float]) -> None:
        """Log metrics, which must be the same on every rank, under names such as `primal/rho`."""
        # Lightning would round a plain number to float32, so each is logged as a float64 tensor.
        tensors = {f"{self.stage}/{name}": self.sample.pnl.new_tensor(value) for name, value in metrics.items()}
        self.log_dict(tensors, reduce_fx="max", sync_dist=True, batch_size=1)

    def summarise_epoch(self) -> dict[str, float]:
        """Return the epoch's learning rates and its mean loss so far, or an empty dictionary if it has no loss.

        Raises:
            NumericalError: If the mean loss is not finite.
        """
        if not self.epoch_losses:
            return {}
        loss = float(torch.stack(self.epoch_losses).mean())
        if not math.isfinite(loss):
            precision_advice = ", raise the Trainer's precision" if "16" in self.trainer.precision else ""
            raise NumericalError(
                f"The {self.stage} loss became {loss} in epoch {self.current_epoch + 1}. The utility overflows at the "
                f"positions tried: lower the {self.stage}'s learning rate or utility.alpha{precision_advice}, or "
                "restate the P&L in larger units."
            )
        return {"loss": loss, **self.epoch_rates}

    # Checkpoints

    def _save_settings(self) -> None:
        """Save the problem's and the method's settings as the hyperparameters.

        This is a separate method because, inside `__init__`, Lightning would also collect a subclass's arguments.
        """
        self.save_hyperparameters(describe_settings(self.config, self.evaluator.problem))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the problem, the settings and the progress, so that the checkpoint alone can rebuild the module."""
        problem = self.evaluator.problem
        checkpoint["stage"] = self.stage
        checkpoint["settings"] = describe_settings(self.config, problem)
        checkpoint["problem"] = describe_problem(problem)
        checkpoint["progress"] = self.evaluator.state_dict() | {"seconds": self.seconds}
        # A subclass's `save_hyperparameters()` collects these objects, which could only be saved by pickling them.
        checkpoint["hyper_parameters"] = {
            name: value
            for name, value in checkpoint["hyper_parameters"].items()
            if not (isinstance(value, Problem | StageModule) or value is self.method)
        }
        checkpoint["plateau_schedulers"] = self._optimizer_factory.plateau_states()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the progress. A checkpoint of another problem gives its weights, but not its history or bounds."""
        checkpoint.update(upgrade_checkpoint(checkpoint))
        if not is_checkpoint_of(checkpoint, self.evaluator.problem):
            forget_evaluations(checkpoint)
        # The module keeps its own problem, because the saved tensors may have been rounded for a device.
        learned = {key: value for key, value in checkpoint["state_dict"].items() if not key.startswith("problem.")}
        checkpoint["state_dict"] = learned | self.problem.state_dict(prefix="problem.")
        self.evaluator.load_state_dict(checkpoint["progress"])
        self.seconds = checkpoint["progress"]["seconds"]
        self._optimizer_factory.saved_plateau_states = checkpoint["plateau_schedulers"]


def _add_buffers(problem: Problem, pnl: Tensor) -> Tensor:
    """Return the P&L, (M, N), plus the problem's buffers, if it has any."""
    return pnl if problem.capital_buffers is None else pnl + problem.capital_buffers
