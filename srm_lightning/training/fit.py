"""Both stages of a training method, one after the other."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException

from srm_lightning.config.settings import Config
from srm_lightning.errors import Interrupted
from srm_lightning.networks.cash import float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.scenarios.sources import Split
from srm_lightning.solvers.benchmark import Benchmark
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.checkpoints import Interruptible
from srm_lightning.training.data import ScenarioDataModule
from srm_lightning.training.methods.method import METHODS
from srm_lightning.training.metrics import BenchmarkErrors
from srm_lightning.training.modules import DualModule, PrimalModule
from srm_lightning.training.observer import Observer
from srm_lightning.training.signals import Signals
from srm_lightning.training.stage import EvaluationCallback, Stage
from srm_lightning.training.trainer import build_trainer, quiet


class Training:
    """Building it checks the method and the devices, so that a refusal comes before any file is written."""

    def __init__(self, config: Config, problem: Problem, split: Split) -> None:
        self.config, self.problem = config, problem
        with quiet():
            self.is_leader = build_trainer(config.trainer).is_global_zero
        self.method = METHODS[config.method](**config.model_dump(include={"seed", "tolerance", "primal", "dual"}))
        self.data = ScenarioDataModule(split, seed=config.seed)
        self.primal = PrimalModule(problem, self.method)
        self.errors = BenchmarkErrors(None if config.benchmark == "auto" else config.benchmark)

    def solve(self, checkpoints: Path | None, resume: bool, signals: Signals, observer: Observer) -> Solution:
        stages: list[Stage] = []

        def fit(module: Stage) -> None:
            stages.append(module)
            path = None if checkpoints is None else checkpoints / f"{module.stage}.ckpt"
            guard, relay = Interruptible(path, signals), _Relay(observer, lambda: history(*stages))
            measures = [self.errors] if self.config.benchmark else []
            callbacks = [*measures, *self.method.callbacks(), relay, guard]
            trainer = build_trainer(self.config.trainer, module.settings.epochs, callbacks)
            signals.defer()
            try:
                saved = path if resume and path is not None and path.exists() else None
                trainer.fit(module, datamodule=self.data, ckpt_path=saved, weights_only=True)
            except (SystemExit, SIGTERMException):  # Lightning's answer to a signal that couldn't wait
                if not signals.received:
                    raise
                guard.stopped_by = signals.received
            if guard.stopped_by:
                raise Interrupted(guard.stopped_by)

        with quiet():
            fit(self.primal)
            fit(dual := DualModule(self.problem, self.method, self.primal))
        solution, self.benchmark = gather(self.primal, dual, self.errors.benchmark)
        self.history, self.seconds = history(*stages), {each.stage: each.seconds for each in stages}
        return solution


def gather(primal: PrimalModule, dual: DualModule, benchmark: Benchmark | None) -> tuple[Solution, Benchmark | None]:
    """The fitted modules' answer on the whole evaluation sample. Every rank must call it."""

    def whole(solution: Solution) -> Solution:
        parts = (solution.cash, solution.density)
        cash, density = (None if part is None else primal.sample.gather(part) for part in parts)
        return replace(solution, cash=cash, density=density)

    solution, formulation = primal.solution().priced_by(dual.solution()), primal.formulation
    network = None if formulation.fixed else float64_copy(formulation.network)
    solution = replace(whole(solution), totals=formulation.group_totals(solution), network=network)
    return solution, None if benchmark is None else benchmark._replace(solution=whole(benchmark.solution))


def history(*stages: Stage) -> list[dict[str, float | str]]:
    return [{"stage": stage.stage, **row} for stage in stages for row in stage.history]


class _Relay(EvaluationCallback):
    def __init__(self, observer: Observer, history: Callable[[], list[dict[str, float | str]]]) -> None:
        self.observer, self.history = observer, history

    def on_evaluation(self, trainer: Trainer, module: Stage, solution: Solution, row: dict[str, float]) -> None:
        self.observer.evaluated(self.history())

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, Stage)
        self.observer.progressed(pl_module.stage, trainer.current_epoch, trainer.max_epochs)
