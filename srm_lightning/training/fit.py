"""Fitting a method's primal stage and then its dual stage, and reporting their progress to the run and to W&B."""

import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.config.training_settings import TrainerSettings
from srm_lightning.errors import InputError, Interrupted
from srm_lightning.networks.cash import float64_copy
from srm_lightning.output.tracking import Tracker
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.text import UNTESTED_NETWORK
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.signals import Signals
from srm_lightning.solvers.benchmark import Benchmark
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.callbacks import TARGET_FRACTION, BenchmarkErrors, EvaluateAfterCycles, select_for_stage
from srm_lightning.training.checkpoints import RestoreSignalHandlers, ResumeCheckpoint
from srm_lightning.training.data import ScenarioDataModule
from srm_lightning.training.evaluator import without_gradients
from srm_lightning.training.method import Method
from srm_lightning.training.methods.formulation import PrimalFormulation
from srm_lightning.training.modules import DualModule, PrimalModule
from srm_lightning.training.stage import EvaluationCallback, StageModule
from srm_lightning.training.trainer import (
    build_trainer,
    build_users_callbacks,
    build_users_loggers,
    check_strategy,
    has_validation_interval,
    is_raised_by_lightning,
    silence_lightning,
)


class Observer(Protocol):
    """A receiver of progress reports while a problem is being solved."""

    def on_evaluation(self, history: list[dict[str, Any]]) -> None:
        """Receive the history of all the stages, whose last row is new."""

    def on_epoch_start(self, stage: str, epoch: int, epochs: int | None) -> None:
        """Receive the number of the epoch that is starting, and the most epochs that the stage may take."""


class Training:
    """The training of both stages of a method, each under its own Trainer.

    Building it tries the devices and the user's parts, so that a bad setting is refused before any file is written.

    Args:
        config: The run's settings.
        problem: The problem to solve.
        split: The scenarios to train and evaluate on.
        method: The training method.

    Attributes:
        is_rank_zero: Whether this process is rank zero.
        benchmark: After `solve`, the benchmark, or None if there is none.
        history: After `solve`, the metrics of each evaluation of both stages.
        seconds: After `solve`, the time that each stage took.
        notes: After `solve`, remarks for the result.
    """

    def __init__(self, config: Config, problem: Problem, split: ScenarioSource, method: Method) -> None:
        self.config = config
        self.problem = problem
        self.method = method
        self.data = ScenarioDataModule(split, seed=config.seed)
        self._benchmark_errors = BenchmarkErrors(None if config.benchmark == "auto" else config.benchmark)
        self._gathers_to_all = True
        with silence_lightning():
            trainer = build_trainer(config.trainer)
            check_strategy(trainer)
            self.is_rank_zero = trainer.is_global_zero
            self._rank = trainer.global_rank
            self._world_size = trainer.world_size
            self.primal = PrimalModule(problem, method)
            self.primal.configure_optimizers()
            if config.dual.epochs:  # This is only a trial, as the real dual starts from the fitted primal.
                DualModule(problem, method, self.primal).configure_optimizers()
            self._loggers = build_users_loggers(config.trainer)
            self._users_callbacks = {
                stage: build_users_callbacks(config.trainer, stage) for stage in ("primal", "dual")
            }

    def keep_solution_on_rank_zero(self) -> ScenarioSource:
        """Make every rank but rank zero hold only its own rows of the scenarios and of the solution.

        Returns:
            The scenarios that this rank still holds.
        """
        self._gathers_to_all = False
        if not self.is_rank_zero:
            self.data.keep_shard(self._rank, self._world_size)
        return self.data.source

    def solve(
        self, folder: Path | None, resume: bool, signals: Signals, observer: Observer, tracker: Tracker
    ) -> Solution:
        """Fit the primal and then any dual, and return their solution. Every rank must call this method.

        Args:
            folder: The run's folder, which gets the checkpoints, or None to write none.
            resume: Whether to continue from the checkpoints in the folder.
            signals: The run's signal handlers.
            observer: The receiver of progress reports.
            tracker: The holder of the W&B run, if there is one.

        Raises:
            Interrupted: If a signal stopped the training.
            InputError: If Lightning refuses one of the user's settings.
        """
        if tracker.run is not None:
            self._loggers.append(TrackerLogger(tracker, folder or "."))
        elif not self.is_rank_zero:  # A callback that needs a logger must find one on every rank.
            self._loggers.append(SilentLogger())
        primal = self.primal
        dual = None
        with silence_lightning(), _allow_wandb_log(bool(self.config.trainer.callbacks)):
            tracker.record_settings("primal", primal.formulation.initial_penalty_weights)
            self._fit(primal, folder, resume, signals, _ReportProgress(observer, [primal]))
            if self.config.dual.epochs:
                dual = DualModule(self.problem, self.method, primal)
                tracker.record_settings("dual", dual.formulation.initial_penalty_weights)
                self._fit(dual, folder, resume, signals, _ReportProgress(observer, [primal, dual]))
        modules = [primal] if dual is None else [primal, dual]
        benchmark = self._benchmark_errors.prepare(primal) if self.config.benchmark else None
        solution, self.benchmark = gather_solution(primal, dual, benchmark, self._gathers_to_all)
        self.history = combine_histories(*modules)
        self.seconds = {module.stage: module.seconds for module in modules}
        self.notes = collect_notes(primal, dual)
        return solution

    def _fit(
        self, module: StageModule, folder: Path | None, resume: bool, signals: Signals, progress: Callback
    ) -> None:
        """Fit one stage under a new Trainer, from its checkpoint if the run is resuming."""
        path = None if folder is None else folder / "checkpoints" / f"{module.stage}.ckpt"
        checkpoint = ResumeCheckpoint(path, signals)
        module.adds_method_callbacks = False
        trainer = self._build_trainer(module, folder, progress, checkpoint)
        signals.defer()
        try:
            resume_path = path if resume and path is not None and path.exists() else None
            trainer.fit(module, datamodule=self.data, ckpt_path=resume_path, weights_only=True)
        except (SystemExit, SIGTERMException):  # Lightning raises these for a signal that could not be deferred.
            if not signals.received:
                raise
            checkpoint.stop_signal = signals.received
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            if not is_raised_by_lightning(error):
                raise
            raise InputError(f"trainer: {' '.join(str(error).split())}") from error
        if checkpoint.stop_signal:
            raise Interrupted(checkpoint.stop_signal)
        checkpoint.save_finished(trainer)

    def _build_trainer(
        self, module: StageModule, folder: Path | None, progress: Callback, checkpoint: ResumeCheckpoint
    ) -> Trainer:
        """Build a stage's Trainer, with the run's, the method's and the user's callbacks."""
        defaults: dict[str, Any] = {
            "max_epochs": module.settings.epochs,
            "logger": self._loggers or False,
            "default_root_dir": folder,
        }
        if module.formulation.nothing_to_learn and not self._are_steps_visible(folder):
            defaults["limit_train_batches"] = 1  # The steps change nothing, so one is enough to end the epoch.
        callbacks: list[Callback] = [RestoreSignalHandlers(checkpoint.signals)]
        if not self._has_users_evaluation_schedule(module):
            if module.formulation.evaluate_every:
                defaults["check_val_every_n_epoch"] = module.formulation.evaluate_every
            else:
                # Any interval but 1 tells EarlyStopping to wait for evaluations. The callback resets it in each epoch.
                defaults["check_val_every_n_epoch"] = 2
                callbacks.append(EvaluateAfterCycles())
        if self.config.benchmark:
            callbacks.append(self._benchmark_errors)
        callbacks.extend(select_for_stage(self.method.callbacks(), module.stage))
        callbacks.append(progress)
        callbacks.extend(self._users_callbacks[module.stage])
        callbacks.append(checkpoint)
        return build_trainer(self.config.trainer, callbacks, **defaults)

    def _are_steps_visible(self, folder: Path | None) -> bool:
        """Return whether a checkpoint, a logger, or the user's Trainer settings or method could count the steps."""
        trainer = self.config.trainer
        has_users_settings = trainer != TrainerSettings(accelerator=trainer.accelerator)
        has_users_method = not isinstance(self.config.method, str)
        return has_users_settings or has_users_method or folder is not None or bool(self._loggers)

    def _has_users_evaluation_schedule(self, module: StageModule) -> bool:
        """Return whether the user's settings decide when to evaluate. With a user's scheduler, it is every epoch."""
        settings = module.settings
        return bool(has_validation_interval(self.config.trainer) or settings.evaluate_every or settings.lr_scheduler)


def gather_solution(
    primal: PrimalModule, dual: DualModule | None, benchmark: Benchmark | None, to_all: bool = True
) -> tuple[Solution, Benchmark | None]:
    """Combine the fitted modules' solutions, and gather the rows of all ranks. Every rank must call this function.

    Args:
        primal: The fitted primal module, which gives the cash and the upper bound.
        dual: The fitted dual module, which gives the density and the lower bound. Without it, the primal gives them.
        benchmark: The benchmark on this rank's rows, if there is one.
        to_all: Whether every rank gets the cash and the density. Otherwise only rank zero does.

    Returns:
        The solution and the benchmark on the whole evaluation sample, on the CPU.
    """
    solution = primal.solution()
    if dual is not None:
        solution = solution.with_dual(dual.solution())
    elif solution.density is None:
        solution = replace(solution, density=_estimate_density(primal, solution))
    formulation = primal.evaluator.best_copy(primal.formulation)
    assert isinstance(formulation, PrimalFormulation)
    network = None if formulation.nothing_to_learn else float64_copy(formulation.network)
    totals = formulation.group_totals(solution)
    solution = replace(_gather_rows(solution, primal.sample, to_all), totals=totals, network=network)
    if benchmark is not None:
        benchmark = benchmark._replace(solution=_gather_rows(benchmark.solution, primal.sample, to_all))
    return solution, benchmark


def _estimate_density(primal: PrimalModule, solution: Solution) -> Tensor:
    """Estimate the density, (M, 1), from the cash alone.

    At the optimum, every institution's marginal utility is proportional to the density. Their mean is used.
    """
    cash = solution.cash
    assert cash is not None
    problem = primal.evaluator.problem
    sample = primal.sample

    def compute_marginal_utility(rows: slice, block: Sample) -> Tensor:
        _, gradient = problem.deficit_and_gradient(block.pnl + cash[rows])
        return gradient.abs().mean(1, keepdim=True)

    with without_gradients():
        marginal_utility = sample.map(compute_marginal_utility)
        mean = sample.expect(marginal_utility)
        return torch.where(mean > 0, marginal_utility / mean, 1)


def _gather_rows(solution: Solution, sample: Sample, to_all: bool) -> Solution:
    """Return a solution with the cash and the density of every rank's rows."""
    cash = None if solution.cash is None else sample.gather(solution.cash, to_all)
    density = None if solution.density is None else sample.gather(solution.density, to_all)
    return replace(solution, cash=cash, density=density)


def collect_notes(primal: PrimalModule, dual: DualModule | None) -> list[str]:
    """Return the primal module's notes, and say if there was no dual stage or a user's network had nothing to learn."""
    notes = list(primal.notes)
    if dual is None:
        notes.append("There was no dual stage, so the density and the allocations come from the marginal utilities.")
    settings = primal.settings
    if settings.network is None or primal.formulation.nothing_to_learn or not primal.history:
        return notes
    first_error = primal.history[0].get("error", math.inf)
    if settings.start == "auto" and first_error <= TARGET_FRACTION * primal.config.tolerance:
        notes.append(UNTESTED_NETWORK)
    return notes


def combine_histories(*stages: StageModule) -> list[dict[str, float | str]]:
    """Join the modules' histories into one list, in which each row names its stage."""
    return [{"stage": module.stage, **row} for module in stages for row in module.history]


class _ReportProgress(EvaluationCallback):
    """The callback that passes each epoch and evaluation to an observer. `modules` are the stages so far."""

    def __init__(self, observer: Observer, modules: list[StageModule]) -> None:
        self.observer = observer
        self.modules = modules

    def on_evaluation(self, trainer: Trainer, module: StageModule, solution: Solution, row: dict[str, float]) -> None:
        self.observer.on_evaluation(combine_histories(*self.modules))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        self.observer.on_epoch_start(pl_module.stage, trainer.current_epoch, trainer.max_epochs)


class TrackerLogger(WandbLogger):
    """The Lightning logger for the W&B run that a `Tracker` holds. A failure in W&B does not stop the training."""

    def __init__(self, tracker: Tracker, save_dir: Any) -> None:
        super().__init__(experiment=tracker.run, save_dir=save_dir, project=tracker.run.project, id=tracker.run.id)
        self.tracker = tracker

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Send metrics to W&B."""
        with self.tracker.guard():
            super().log_metrics(metrics, step)

    def log_hyperparams(self, params: Any) -> None:
        """Add only new keys to the W&B config, so that a stage's shorter settings do not replace those of the run."""
        with self.tracker.guard():
            existing_keys = set(self.experiment.config.keys())
            super().log_hyperparams({key: value for key, value in dict(params).items() if key not in existing_keys})


class SilentLogger(DummyLogger):
    """The logger of every rank but rank zero, which records nothing."""

    @property
    def experiment(self) -> Any:
        """An object that accepts and ignores any use, such as `experiment.config.update(...)`."""
        return _NullObject()


class _NullObject:
    """An object that returns itself from every call, attribute and index."""

    def __call__(self, *_: Any, **__: Any) -> "_NullObject":
        return self

    __getattr__ = __call__
    __getitem__ = __call__
    __setitem__ = __call__


@contextmanager
def _allow_wandb_log(has_users_callbacks: bool) -> Iterator[None]:
    """Open a disabled W&B run if none is open, because `wandb.log` in a user's callback would otherwise fail."""
    wandb = sys.modules.get("wandb")
    if has_users_callbacks and wandb is not None and wandb.run is None:
        with wandb.init(mode="disabled"):
            yield
    else:
        yield
