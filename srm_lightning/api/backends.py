"""The ways to solve the scenarios that are in memory: with the reference solver, or by training the two modules."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from srm_lightning.api.spec import ProblemSpec
from srm_lightning.config.settings import Config
from srm_lightning.config.validation import validate
from srm_lightning.output.tracking import Tracker
from srm_lightning.problem.problem import keep_utility_on_cpu
from srm_lightning.problem.sample import Sample
from srm_lightning.ranks import Ranks
from srm_lightning.results.build import SolveReport
from srm_lightning.solvers.benchmark import find_benchmark
from srm_lightning.solvers.choice import solve_with_warm_start, solver_for
from srm_lightning.solvers.solution import Solution

if TYPE_CHECKING:  # Importing Lightning takes seconds, and the reference method doesn't need it.
    from srm_lightning.training.fit import Observer, Training

# These settings ask for what the reference method does anyway, so they are never reported as unused.
_HARMLESS_SETTINGS = (
    ("trainer.accelerator", "cpu"),
    ("trainer.enable_progress_bar", False),
    ("wandb.mode", "disabled"),
)


class Backend(ABC):
    """A way to solve the rows of a problem that are in memory.

    Attributes:
        report: The benchmark, the history, the times and the notes of the last solve.
    """

    def __init__(self) -> None:
        self.report = SolveReport()

    @abstractmethod
    def solve(self, spec: ProblemSpec, ranks: Ranks) -> Solution:
        """Return the solution for the rows of `spec.source.evaluation`, on the CPU. Every rank must call this."""


class ReferenceBackend(Backend):
    """The backend of the reference method. It calls the problem's solver and trains nothing.

    Args:
        initial_totals: The totals of a similar problem, with shape (G,), as a warm start.
    """

    def __init__(self, initial_totals: Tensor | None = None) -> None:
        super().__init__()
        self.initial_totals = initial_totals

    def solve(self, spec: ProblemSpec, ranks: Ranks) -> Solution:
        """Solve on the ranks' devices. The working set of a stream is too small to divide, and stays on the CPU."""
        sample = spec.build_sample()
        is_one_cpu = ranks.world_size == 1 and torch.device(ranks.device).type == "cpu"
        if is_one_cpu or spec.source.is_streamed:
            solution = solve_with_warm_start(spec.problem, sample, spec.config.tolerance, self.initial_totals)
        else:
            solution = self._solve_on_devices(spec, sample, ranks)
        if spec.config.benchmark and not spec.source.is_streamed:
            self.report.benchmark = find_benchmark(spec.problem, sample, reference=False)
        return solution

    def _solve_on_devices(self, spec: ProblemSpec, sample: Sample, ranks: Ranks) -> Solution:
        """Give each rank some of the rows, solve them together, and gather the cash and the density."""
        from srm_lightning.training.devices import adopt_rank_zero_measurements

        problem = copy.deepcopy(spec.problem)
        ranks.connect()
        measurements, problem.sketch = ranks.run_on_rank_zero(lambda: (problem.measurements(), problem.sketch))
        ranks.run_on_all(lambda: adopt_rank_zero_measurements(measurements, problem, ranks.rank))
        ranks.signals.deferred = False  # There is no checkpoint for a signal to wait for.
        self.report.notes.extend(keep_utility_on_cpu(problem, torch.device(ranks.device)))

        shard = sample.shard(ranks.rank, ranks.world_size).to(ranks.device)
        solution = solver_for(problem.to(ranks.device)).solve(shard, spec.config.tolerance)
        assert solution.cash is not None and solution.density is not None
        return replace(solution, cash=shard.gather(solution.cash), density=shard.gather(solution.density)).cpu()


class TrainingBackend(Backend):
    """The backend of every method that trains. It fits the primal module and then the dual module.

    Args:
        training: The two stages, which were built for the problem that will be solved.
        folder: The run's folder, for checkpoints, or None.
        resume: Whether to continue from the checkpoints in that folder.
        observer: The receiver of a progress report at each epoch and each evaluation.
        tracker: The W&B run to log to.
    """

    def __init__(
        self, training: "Training", folder: Path | None, resume: bool, observer: "Observer", tracker: Tracker
    ) -> None:
        super().__init__()
        self.training = training
        self.folder = folder
        self.resume = resume
        self.observer = observer
        self.tracker = tracker

    def solve(self, spec: ProblemSpec, ranks: Ranks) -> Solution:
        """Fit both stages. Lightning's Trainer starts and connects the ranks itself."""
        training = self.training
        solution = training.solve(self.folder, self.resume, ranks.signals, self.observer, self.tracker)
        self.report = SolveReport(training.benchmark, training.history, training.seconds, training.notes)
        return solution


def as_reference_config(config: Config, keep_wandb: bool) -> tuple[Config, tuple[str, ...]]:
    """Change a config to the reference method in one process with no benchmark, as `compare` and `rolling` use it.

    Args:
        config: The user's settings.
        keep_wandb: Whether the section `wandb` stays. Otherwise W&B is disabled.

    Returns:
        The new config, and the keys of the user's settings that it no longer follows.
    """
    sections = ["primal", "dual", "trainer"]
    if not keep_wandb:
        sections.append("wandb")
    unused = []
    if "method" in config.model_fields_set and config.method != "reference":
        unused.append("method")
    if config.benchmark is True:
        unused.append("benchmark")
    if keep_wandb and config.wandb.log_model:  # A series of windows has no policy.
        unused.append("wandb.log_model")
    defaults = validate({"method": config.method if isinstance(config.method, str) else "certified"})
    for section in sections:
        default_values = dict(getattr(defaults, section))
        for name, value in getattr(config, section):
            key = f"{section}.{name}"
            if value != default_values.get(name) and (key, value) not in _HARMLESS_SETTINGS:
                unused.append(key)

    reference = validate({"method": "reference", "benchmark": False, "wandb": {"mode": "disabled"}})
    changes = {key: getattr(reference, key) for key in ("method", "benchmark", *sections)}
    return config.with_settings(changes), tuple(unused)
