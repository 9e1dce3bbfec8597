"""Method reference behind the same two calls as training."""

import math
import time
from pathlib import Path
from typing import Any

from torch import Tensor

from srm_lightning.api.threads import threads_for
from srm_lightning.config.settings import Config
from srm_lightning.config.training_settings import TrainerSettings
from srm_lightning.config.validation import validate
from srm_lightning.output.tracking import Tracker
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.assemble import assemble
from srm_lightning.results.result import RunRecord
from srm_lightning.scenarios.sources import Samples
from srm_lightning.signals import Signals
from srm_lightning.solvers.benchmark import Benchmark, find_benchmark
from srm_lightning.solvers.choice import solve_from, solver_for
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.observer import Observer

# These settings ask for what method reference does anyway, when no W&B run is kept.
_OBEYED = (("trainer.accelerator", "cpu"), ("trainer.enable_progress_bar", False), ("wandb.mode", "disabled"))


class Reference:
    """Runs in one process, on the CPU. Lightning is only imported to check unusual `trainer` settings."""

    def __init__(self, config: Config, problem: Problem, split: Samples) -> None:
        self.config, self.problem, self.sample = config, problem, problem.with_buffers(Sample.of(split.evaluation))
        self.is_leader = True
        self.benchmark: Benchmark | None = None
        self.history: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.seconds: dict[str, float] = {}
        if config.trainer not in (TrainerSettings(), TrainerSettings(accelerator="cpu")):
            from srm_lightning.training.trainer import build_trainer, quiet

            with quiet():
                self.is_leader = build_trainer(config.trainer).is_global_zero

    def solve(
        self, folder: Path | None, resume: bool, signals: Signals, observer: Observer, tracker: Tracker
    ) -> Solution:
        observer.progressed("reference", 0, None)
        solution = solver_for(self.problem).solve(self.sample, self.config.tolerance)
        if self.config.benchmark:
            self.benchmark = find_benchmark(self.problem, self.sample, reference=False)
        return solution


def solve_directly(config: Config, problem: Problem, split: Samples, near: Tensor | None = None) -> RunRecord:
    """By method reference with no benchmark, perhaps from totals that are `near` the answer."""
    started = time.perf_counter()
    with threads_for(split.evaluation.pnl.size if problem.utility.is_built_in else math.inf):
        solution = solve_from(problem, problem.with_buffers(Sample.of(split.evaluation)), config.tolerance, near)
        return assemble(config, problem, split, solution, None, [], {"solve": time.perf_counter() - started})


def by_reference(config: Config, tracked: bool) -> tuple[Config, tuple[str, ...]]:
    """The config with no training or benchmark in it, nor W&B unless `tracked`; and the keys that asked for any."""
    sections = ("primal", "dual", "trainer", *(() if tracked else ("wandb",)))
    plain = validate({"method": "reference", "benchmark": False, "wandb": {"mode": "disabled"}})
    defaults = validate({"method": config.method if isinstance(config.method, str) else "certified"})
    ignored = ["method"] if "method" in config.model_fields_set and config.method != "reference" else []
    ignored += ["benchmark"] if config.benchmark is True else []
    for section in sections:
        usual = dict(getattr(defaults, section))
        changed = [(f"{section}.{key}", value) for key, value in getattr(config, section) if value != usual.get(key)]
        ignored += [key for key, value in changed if (key, value) not in _OBEYED]
    update = {key: getattr(plain, key) for key in ("method", "benchmark", *sections)}
    return config.changed(update), tuple(ignored)
