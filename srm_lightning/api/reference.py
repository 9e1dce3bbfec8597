"""Method reference behind the same two calls as training."""

import copy
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from srm_lightning.api.threads import cells_of, threads_for
from srm_lightning.config.settings import Config
from srm_lightning.config.validation import validate
from srm_lightning.output.tracking import Tracker
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.results.build import build_record
from srm_lightning.results.record import RunRecord
from srm_lightning.scenarios.passes import Passes
from srm_lightning.scenarios.sources import ScenarioSource
from srm_lightning.signals import Signals
from srm_lightning.solvers.benchmark import Benchmark, find_benchmark
from srm_lightning.solvers.choice import solve_with_warm_start, solver_for
from srm_lightning.solvers.solution import Solution
from srm_lightning.streaming.answer import on_the_whole_stream
from srm_lightning.training.launcher import Launcher
from srm_lightning.training.observer import Observer

# These settings ask for what method reference does anyway, when no W&B run is kept.
_OBEYED = (("trainer.accelerator", "cpu"), ("trainer.enable_progress_bar", False), ("wandb.mode", "disabled"))


class Reference:
    """Each rank solves its own share of the rows, on its device. A stream's stand-ins are too few to divide."""

    def __init__(self, config: Config, problem: Problem, split: ScenarioSource) -> None:
        self.config, self.problem, self.split, self.ranks = config, problem, split, Launcher(config.trainer)
        self.is_leader = self.ranks.place[0] == 0
        self.benchmark: Benchmark | None = None
        self.history: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.seconds: dict[str, float] = {}

    def solve(
        self, folder: Path | None, resume: bool, signals: Signals, observer: Observer, tracker: Tracker
    ) -> Solution:
        observer.progressed("reference", 0, None)
        whole = self.problem.with_buffers(Sample.from_table(self.split.evaluation))
        if self.split.stream is not None or (self.ranks.place[1] == 1 and self.ranks.device.type == "cpu"):
            solution = solver_for(self.problem).solve(whole, self.config.tolerance)
        else:
            solution = self._divided(whole, signals)
        if self.config.benchmark:
            self.benchmark = find_benchmark(self.problem, whole, reference=False)
        return solution

    def _divided(self, whole: Sample, signals: Signals) -> Solution:
        from srm_lightning.training.devices import agree_with, keep_utility_on_cpu

        passes, device, problem = Passes.current(), self.ranks.device, copy.deepcopy(self.problem)
        passes.join()
        sizes, problem.sketch = passes.leaders(lambda: (problem.measurements(), problem.sketch))
        passes.everyones(lambda: agree_with(sizes, problem))
        signals.deferred = False  # there is no checkpoint to wait for
        self.notes += filter(None, [keep_utility_on_cpu(problem, problem, device)])
        sample = (whole if passes.world == 1 else whole.shard(passes.rank, passes.world)).to(device)
        solution = solver_for(problem.to(device)).solve(sample, self.config.tolerance)
        assert solution.cash is not None and solution.density is not None
        return replace(solution, cash=sample.gather(solution.cash), density=sample.gather(solution.density)).cpu()


def solve_directly(config: Config, problem: Problem, split: ScenarioSource, near: Tensor | None = None) -> RunRecord:
    """By method reference in one process with no benchmark, perhaps from totals that are `near` the answer."""
    started = time.perf_counter()
    with threads_for(cells_of(split) if problem.utility.is_built_in else math.inf):
        solution = solve_with_warm_start(
            problem, problem.with_buffers(Sample.from_table(split.evaluation)), config.tolerance, near
        )
        split, solution, found = on_the_whole_stream(problem, split, solution, config.tolerance)
        return build_record(config, problem, split, solution, None, [], {"solve": time.perf_counter() - started}, found)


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
