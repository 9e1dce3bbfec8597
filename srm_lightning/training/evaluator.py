"""Evaluating a stage in float64, and remembering its history and its best state."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.scenarios.table import LARGE_CELLS
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.data import ScenarioDataModule
from srm_lightning.training.methods.formulation import Formulation


@contextmanager
def without_gradients() -> Iterator[None]:
    """Not in inference mode, whose tensors could not be trained on afterwards."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def metrics_of(solution: Solution, problem: Problem, formulation: Formulation) -> dict[str, float]:
    """An evaluation's numbers, less those that don't apply."""
    found = {"rho": solution.rho, "lower": solution.lower, "upper": solution.upper, "gap": solution.gap}
    found |= {"error": solution.error(problem)}
    found |= {name: float(value) for name, value in formulation.metrics().items() if name not in found}
    return {name: value for name, value in found.items() if value is not None and math.isfinite(value)}


class Evaluator:
    """It is no torch module, so neither a device without float64 nor a Trainer's precision rounds its `problem`.

    `sample` is this rank's share of the evaluation sample, once a Trainer has brought the data.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance = copy.deepcopy(problem), tolerance
        self.data: ScenarioDataModule | None = None
        self.sample: Sample | None = None
        self.history: list[dict[str, float]] = []
        self.best_error = math.inf
        self.best_state: dict[str, Any] | None = None
        self._best_solution: Solution | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the DataModule, through which a copy of the module would take the whole Trainer along."""
        return vars(self) | {"data": None}

    def evaluate(self, formulation: Formulation, row: dict[str, float]) -> Solution:
        """Add the formulation's numbers to `row`, and that to the history. Keep its state if it is the best."""
        assert self.sample is not None
        if formulation.nothing_to_learn and self.best_state is not None:
            solution = self.best_solution(formulation)
        else:
            if self.sample.total(self.sample.pnl.new_tensor(self.sample.pnl.numel())) > LARGE_CELLS:
                self._best_solution = None  # to make room. It is worked out again if it stays the best
            solution = formulation.evaluate(self.problem, self.sample)
        error = solution.error(self.problem)
        if not formulation.bracketed or self._improves(error, solution):
            self.best_error, self._best_solution = error, solution
            self.best_state = copy.deepcopy(formulation.state_dict())
        row |= metrics_of(solution, self.problem, formulation)
        self.history.append(row)
        return solution

    def _improves(self, error: float, solution: Solution) -> bool:
        """A smaller error is better, except that nothing unproven beats a bracket within the tolerance."""
        if self.best_state is None:
            return True
        proven = math.isfinite(solution.gap) and error <= self.tolerance
        was_proven = any("gap" in row and row["error"] <= self.tolerance for row in self.history)
        if math.isinf(error) and math.isinf(self.best_error):  # with no measure of either, less cash is better
            return solution.rho < min(row["rho"] for row in self.history)
        return proven if proven != was_proven else error < self.best_error

    def best_copy(self, formulation: Formulation) -> Formulation:
        assert self.best_state is not None
        best = copy.deepcopy(formulation)
        best.load_state_dict(self.best_state)
        return best

    def best_solution(self, formulation: Formulation) -> Solution:
        """The best evaluation, or with no bracket the latest, on this rank's rows."""
        if self.best_state is None or self.sample is None:
            raise InputError(
                "The module has not been fitted in this process, as happens under ddp_spawn; use strategy ddp. "
                "A module from a checkpoint needs trainer.validate first."
            )
        if self._best_solution is None:  # a checkpoint holds the state, and not the rows that follow from it
            with without_gradients():
                self._best_solution = self.best_copy(formulation).solution(self.problem, self.sample)
        return self._best_solution

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best_error": self.best_error, "best_state": self.best_state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.best_error, self.best_state = state["history"], state["best_error"], state["best_state"]
        self._best_solution = None
