"""Evaluation of a stage in float64, with a record of its history and of its best state."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from srm_lightning.errors import InputError
from srm_lightning.problem.devices import default_to_cpu
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.table import LARGE_CELLS
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.data import ScenarioDataModule
from srm_lightning.training.methods.formulation import Formulation


class Evaluator:
    """The object that evaluates a module's formulation, and remembers the results.

    It is not a torch module, so neither a device without float64 nor a Trainer's precision can round its problem.

    Attributes:
        problem: A float64 copy of the problem.
        tolerance: The largest gap that counts as converged, as a fraction of the problem's scale.
        data: The DataModule, once a Trainer has supplied it.
        sample: This rank's rows of the evaluation sample with the buffers added, once a Trainer has supplied them.
        primal: In the dual stage, the primal module's evaluator, whose sample and exact solution may be reused.
        history: The metrics of each evaluation during training.
        best_error: The error of the best evaluation, which is usually its gap divided by the scale.
        best_state: The formulation's state at the best evaluation. For a method without bounds, the latest is best.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = copy.deepcopy(problem)
        self.tolerance = tolerance
        self.data: ScenarioDataModule | None = None
        self.sample: Sample | None = None
        self.primal: Evaluator | None = None
        self.history: list[dict[str, float]] = []
        self.best_error = math.inf
        self.best_state: dict[str, Any] | None = None
        self._best_solution: Solution | None = None
        self._sample_key: object = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the DataModule, through which a copy of the module would copy the whole Trainer."""
        return vars(self) | {"data": None}

    def load_sample(self, data: ScenarioDataModule, rank: int, world_size: int, device: torch.device) -> None:
        """Put a rank's rows of the evaluation sample on a device, or share the primal's rows if they are the same."""
        self.data = data
        self._sample_key = (self.problem.identity, rank, world_size, device)
        primal = self.primal
        if primal is not None and primal.data is data and primal._sample_key == self._sample_key:
            self.sample = primal.sample
        else:
            self.sample = self.problem.with_buffers(data.evaluation_shard(rank, world_size)).to(device)

    def evaluate(self, formulation: Formulation, row: dict[str, float]) -> Solution:
        """Evaluate a formulation, and keep its state if it is the best so far.

        Args:
            formulation: The formulation to evaluate.
            row: The metrics that are known already, such as the epoch. The evaluation's metrics are added to it, and it
                is appended to the history.

        Returns:
            The solution on this rank's rows.
        """
        solution = self._find_solution(formulation)
        error = solution.error(self.problem)
        if not formulation.has_bounds or self._is_improvement(solution, error):
            self.best_error = error
            self._best_solution = solution
            self.best_state = copy.deepcopy(formulation.state_dict())
        row |= collect_metrics(solution, self.problem, formulation)
        self.history.append(row)
        return solution

    def _find_solution(self, formulation: Formulation) -> Solution:
        """Return the formulation's current solution, without a pass over the sample if it is known already."""
        sample = self.sample
        assert sample is not None
        if formulation.nothing_to_learn and self.best_state is not None:
            return self.best_solution(formulation)
        primal_solution = self._find_primal_solution()
        if formulation.has_exact_totals and primal_solution is not None:
            return replace(primal_solution, cash=None)  # The exact solution includes the optimal density.
        if sample.sum_over_ranks(sample.pnl.new_tensor(sample.pnl.numel())) > LARGE_CELLS:
            self._best_solution = None  # This frees memory. The solution is computed again if it stays the best.
        return formulation.evaluate(self.problem, sample)

    def _find_primal_solution(self) -> Solution | None:
        """Return the primal stage's best solution, if it is in memory and is for the same problem and sample."""
        if self.primal is None or self.primal.sample is not self.sample:
            return None
        return self.primal._best_solution

    def _is_improvement(self, solution: Solution, error: float) -> bool:
        """Return whether a solution is the best so far.

        A smaller error is better, except that bounds within the tolerance beat any error that is only an estimate.
        """
        if self.best_state is None:
            return True
        if math.isinf(error) and math.isinf(self.best_error):  # Neither error is known, so less cash is better.
            return solution.rho < min(row["rho"] for row in self.history)
        is_proven = math.isfinite(solution.gap) and error <= self.tolerance
        was_proven = any("gap" in row and row["error"] <= self.tolerance for row in self.history)
        if is_proven != was_proven:
            return is_proven
        return error < self.best_error

    def best_copy(self, formulation: Formulation) -> Formulation:
        """Return a copy of the formulation in the state of the best evaluation."""
        assert self.best_state is not None
        best = copy.deepcopy(formulation)
        best.load_state_dict(self.best_state)
        return best

    def best_solution(self, formulation: Formulation) -> Solution:
        """Return the solution of the best evaluation, on this rank's rows.

        Raises:
            InputError: If the module has not been evaluated, or has no data.
        """
        if self.best_state is None or self.sample is None:
            raise InputError(
                "The module has not been fitted in this process, as happens under ddp_spawn; use strategy ddp. "
                "A module from a checkpoint needs trainer.validate first."
            )
        if self._best_solution is None:  # A checkpoint holds the state, but not the solution that follows from it.
            with without_gradients():
                self._best_solution = self.best_copy(formulation).solution(self.problem, self.sample)
        return self._best_solution

    def state_dict(self) -> dict[str, Any]:
        """Return the history and the best state, for a checkpoint."""
        return {"history": self.history, "best_error": self.best_error, "best_state": self.best_state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the history and the best state from a checkpoint."""
        self.history = state["history"]
        self.best_error = state["best_error"]
        self.best_state = state["best_state"]
        self._best_solution = None


def collect_metrics(solution: Solution, problem: Problem, formulation: Formulation) -> dict[str, float]:
    """Return an evaluation's metrics and the formulation's own, leaving out any that are missing or not finite."""
    metrics = {
        "rho": solution.rho,
        "lower": solution.lower,
        "upper": solution.upper,
        "gap": solution.gap,
        "error": solution.error(problem),
    }
    for name, value in formulation.metrics().items():
        if name not in metrics:
            metrics[name] = float(value)
    return {name: value for name, value in metrics.items() if value is not None and math.isfinite(value)}


@contextmanager
def without_gradients() -> Iterator[None]:
    """Turn gradients off, default to the CPU, and leave inference mode, whose tensors training could not use."""
    with torch.inference_mode(False), torch.no_grad(), default_to_cpu():
        yield
