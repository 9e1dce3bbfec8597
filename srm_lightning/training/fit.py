"""Both stages of a training method, one after the other."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException

from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError, Interrupted
from srm_lightning.networks.cash import float64_copy
from srm_lightning.output.tracking import Tracker
from srm_lightning.problem.problem import Problem
from srm_lightning.scenarios.source import ScenarioSource
from srm_lightning.signals import Signals
from srm_lightning.solvers.benchmark import Benchmark
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.callbacks import GOAL, EvaluateAfterCycles, for_stage
from srm_lightning.training.checkpoints import Interruptible, KeepSignals
from srm_lightning.training.data import ScenarioDataModule
from srm_lightning.training.method import Method
from srm_lightning.training.methods.formulation import PrimalFormulation
from srm_lightning.training.metrics import BenchmarkErrors
from srm_lightning.training.modules import DualModule, PrimalModule
from srm_lightning.training.observer import Observer
from srm_lightning.training.stage import EvaluationCallback, StageModule
from srm_lightning.training.trainer import (
    build_trainer,
    check_strategy,
    quiet,
    raised_by_lightning,
    sets_validation,
    users_callbacks,
    users_loggers,
)
from srm_lightning.training.wandb_logger import SilentLogger, TrackerLogger, open_to_wandb_log


class Training:
    """Building it tries the devices and the user's parts, so that a refusal comes before any file is written."""

    def __init__(self, config: Config, problem: Problem, split: ScenarioSource, method: Method) -> None:
        self.config, self.problem, self.method = config, problem, method
        self.data = ScenarioDataModule(split, seed=config.seed)
        self.errors = BenchmarkErrors(None if config.benchmark == "auto" else config.benchmark)
        self._to_all = True
        with quiet():
            trainer = build_trainer(config.trainer)
            check_strategy(trainer)
            self.is_leader, self._ranks = trainer.is_global_zero, (trainer.global_rank, trainer.world_size)
            self.primal = PrimalModule(problem, method)
            for module in (self.primal, DualModule(problem, method, self.primal)):
                module.configure_optimizers()
            self.loggers = users_loggers(config.trainer)
            self.callbacks = {stage: users_callbacks(config.trainer, stage) for stage in ("primal", "dual")}

    def leave_answer_to_leader(self) -> ScenarioSource:
        """From now on another rank holds only its own rows, of the scenarios and of the answer. It returns those."""
        self._to_all = False
        if not self.is_leader:
            self.data.keep_share(*self._ranks)
        return self.data.split

    def solve(
        self, folder: Path | None, resume: bool, signals: Signals, observer: Observer, tracker: Tracker
    ) -> Solution:
        stages: list[StageModule] = []
        relay = _Relay(observer, lambda: combined_history(*stages))
        if tracker.run is not None:
            self.loggers.append(TrackerLogger(tracker, folder or "."))
        elif not self.is_leader:  # a callback that needs a logger must find one on every rank
            self.loggers.append(SilentLogger())
        with quiet(), open_to_wandb_log(bool(self.config.trainer.callbacks)):
            stages.append(self.primal)
            self._fit(self.primal, folder, resume, signals, relay)
            stages.append(dual := DualModule(self.problem, self.method, self.primal))
            self._fit(dual, folder, resume, signals, relay)
        solution, self.benchmark = gather_solution(self.primal, dual, self.errors.benchmark, self._to_all)
        self.history, self.seconds = combined_history(*stages), {each.stage: each.seconds for each in stages}
        self.notes = collect_notes(self.primal)
        return solution

    def _fit(self, module: StageModule, folder: Path | None, resume: bool, signals: Signals, relay: Callback) -> None:
        path = None if folder is None else folder / "checkpoints" / f"{module.stage}.ckpt"
        guard = Interruptible(path, signals)
        schedule, validation = self._when_to_evaluate(module)
        measures = [self.errors] if self.config.benchmark else []
        module.adds_callbacks = False
        own = for_stage(self.method.callbacks(), module.stage)
        callbacks = [KeepSignals(signals), *schedule, *measures, *own, relay, *self.callbacks[module.stage], guard]
        defaults = {"max_epochs": module.settings.epochs, "logger": self.loggers or False, "default_root_dir": folder}
        trainer = build_trainer(self.config.trainer, callbacks, **defaults, **validation)
        signals.defer()
        try:
            saved = path if resume and path is not None and path.exists() else None
            trainer.fit(module, datamodule=self.data, ckpt_path=saved, weights_only=True)
        except (SystemExit, SIGTERMException):  # Lightning's answer to a signal that couldn't wait
            if not signals.received:
                raise
            guard.stopped_by = signals.received
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            if not raised_by_lightning(error):
                raise
            raise InputError(f"trainer: {' '.join(str(error).split())}") from error
        if guard.stopped_by:
            raise Interrupted(guard.stopped_by)
        guard.save_finished(trainer)

    def _when_to_evaluate(self, module: StageModule) -> tuple[list[Callback], dict[str, Any]]:
        """Callbacks and Trainer arguments for the method's own schedule, unless the user has set one."""
        if sets_validation(self.config.trainer) or module.settings.evaluate_every or module.settings.lr_scheduler:
            return [], {}
        if module.formulation.evaluate_every:
            return [], {"check_val_every_n_epoch": module.formulation.evaluate_every}
        # Any interval but 1 tells EarlyStopping to wait for evaluations. The callback then sets it for each epoch.
        return [EvaluateAfterCycles()], {"check_val_every_n_epoch": 2}


def gather_solution(
    primal: PrimalModule, dual: DualModule | None, benchmark: Benchmark | None, to_all: bool = True
) -> tuple[Solution, Benchmark | None]:
    """The fitted modules' answer on the whole evaluation sample. Every rank must call it.

    Unless it goes `to_all`, only the leader's has any cash or density.
    """

    def whole(solution: Solution) -> Solution:
        parts = (solution.cash, solution.density)
        cash, density = (None if part is None else primal.sample.gather(part, to_all) for part in parts)
        return replace(solution, cash=cash, density=density)

    solution = primal.solution() if dual is None else primal.solution().priced_by(dual.solution())
    formulation = primal.evaluator.best_copy(primal.formulation)
    assert isinstance(formulation, PrimalFormulation)
    network = None if formulation.nothing_to_learn else float64_copy(formulation.network)
    solution = replace(whole(solution), totals=formulation.group_totals(solution), network=network)
    return solution, None if benchmark is None else benchmark._replace(solution=whole(benchmark.solution))


def collect_notes(primal: PrimalModule) -> list[str]:
    """With one more if a user's network had nothing left to learn."""
    settings, first_error = primal.settings, primal.history[0].get("error", math.inf) if primal.history else math.inf
    is_idle = settings.start == "auto" and first_error <= GOAL * primal.config.tolerance
    if settings.network is None or not is_idle or primal.formulation.nothing_to_learn:
        return primal.notes
    note = "The start was the answer already, so your network had no part in it. To test it, set primal.start: scratch."
    return [*primal.notes, note]


def combined_history(*stages: StageModule) -> list[dict[str, float | str]]:
    return [{"stage": stage.stage, **row} for stage in stages for row in stage.history]


class _Relay(EvaluationCallback):
    def __init__(self, observer: Observer, history: Callable[[], list[dict[str, float | str]]]) -> None:
        self.observer, self.history = observer, history

    def on_evaluation(self, trainer: Trainer, module: StageModule, solution: Solution, row: dict[str, float]) -> None:
        self.observer.evaluated(self.history())

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        self.observer.progressed(pl_module.stage, trainer.current_epoch, trainer.max_epochs)
