"""The interface between a training method and a module.

A formulation holds one stage's networks, computes their loss, and turns them into a solution.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError
from srm_lightning.migrations import upgrade_dual_state
from srm_lightning.networks.cash import CashNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution


class Formulation(nn.Module, ABC):
    """The networks, the loss and the evaluation of one stage of a method.

    `loss` receives the problem and the batch on the training device. `evaluate` and `solution` receive the problem and
    the sample in float64. The P&L always includes the buffers.

    Attributes:
        has_bounds: Whether evaluations give bounds on rho, by which they can be ranked. The module then ends its
            training in the state of the best one.
        favours_tails: Whether batches should oversample the worst scenarios, with weights that correct for it.
        nothing_to_learn: Whether the first evaluation is already the best possible.
        is_exact: Whether, moreover, that evaluation is the reference solver's exact optimum, as for a default fund.
        evaluate_every: The default number of epochs between evaluations. If it is None, an evaluation follows each
            cycle of the learning rate.
        adam_betas: The decay rates of the built-in Adam optimiser.
        initial_penalty_weights: The weight of each penalty in the loss, by name, before any doubling.
        penalty_factor: The factor by which `DoubleHyperparameters` has multiplied those weights.
        violations: How far the latest solution misses each constraint that the loss only penalises, by name.
    """

    has_bounds = False
    favours_tails = False
    nothing_to_learn = False
    is_exact = False
    evaluate_every: int | None = None
    adam_betas = (0.9, 0.999)

    def __init__(self) -> None:
        super().__init__()
        self.initial_penalty_weights: dict[str, float] = {}
        self.penalty_factor = 1.0
        self.violations: dict[str, float] = {}

    @property
    def has_exact_totals(self) -> bool:
        """Whether the state holds an exact solver's totals and its rule for the density, as it does for a fund."""
        return False

    def weight_to_tail(self, problem: Problem, batch: Sample) -> Sample:
        """Reweight a batch so that its expectations are means over its tail, if the problem has a level."""
        return batch

    @abstractmethod
    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """Return the objective on a batch, as a scalar that is the same on every rank."""

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        """Solve for any part of the state that is not learned, such as the totals, and return the solution."""
        return self.solution(problem, sample)

    @abstractmethod
    def solution(self, problem: Problem, sample: Sample) -> Solution:
        """Return the solution on a sample for the state that `evaluate` left."""

    @abstractmethod
    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        """Return the primal's cash, (M, N), or the dual's density, (M, G), for any P&L, (M, N)."""

    def max_learning_rates(self, settings: StageSettings) -> list[float]:
        """Return the built-in optimisers' largest learning rates: that of the descent, and then that of Theta."""
        assert settings.lr is not None
        return [settings.lr, settings.theta_lr or settings.lr]

    def useful_learning_rates(self, problem: Problem, error: float) -> list[float]:
        """Return each optimiser's largest learning rate that is still useful when the best error is `error`."""
        return [torch.inf, torch.inf]

    def metrics(self) -> dict[str, float]:
        """Return the method's own metrics, to log with each evaluation. They must be the same on every rank."""
        return {name: self.penalty_weight(name) for name in self.initial_penalty_weights} | self.violations

    def penalty_weight(self, name: str) -> float:
        """Return the current weight of a penalty."""
        return self.initial_penalty_weights[name] * self.penalty_factor

    def get_extra_state(self) -> dict[str, Any]:
        """Return the penalty weights, for a checkpoint."""
        return {"penalties": dict(self.initial_penalty_weights), "penalty_factor": self.penalty_factor}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore the penalty weights from a checkpoint."""
        self.initial_penalty_weights = dict(state["penalties"])
        self.penalty_factor = state["penalty_factor"]


class PrimalFormulation(Formulation):
    """The formulation of a primal stage.

    Attributes:
        network: The network that maps the P&L, (M, N), to proposals of cash, (M, N).
    """

    network: CashNetwork

    @abstractmethod
    def group_totals(self, solution: Solution) -> Tensor:
        """Return the totals, (G,), to which each group's cash sums in the saved policy."""


class DualFormulation(Formulation):
    """The formulation of a dual stage, whose density is a positive output divided by its mean.

    Attributes:
        psi: The network that descends on the loss.
        theta: The network that ascends on the loss.
        mean_output: Each group's mean output on the evaluation sample at the last evaluation, or None before the first.
    """

    psi: nn.Module
    theta: nn.Module

    def __init__(self) -> None:
        super().__init__()
        self.mean_output: list[float] | None = None

    def normalise_density(self, output: Tensor) -> Tensor:
        """Divide a positive output, (M, G), by its mean on the evaluation sample, which makes it a density."""
        if self.mean_output is None:
            raise InputError("The density is scaled to its mean on the evaluation sample, so fit the module first.")
        mean = output.new_tensor(self.mean_output)
        return torch.where(mean > 0, output / mean, 1)  # The mean is zero for a group that no scenario stresses.

    def get_extra_state(self) -> dict[str, Any]:
        """Add the mean output to the state for a checkpoint."""
        return super().get_extra_state() | {"mean_output": self.mean_output}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore the state, including the mean output, from a checkpoint."""
        super().set_extra_state(state)
        self.mean_output = upgrade_dual_state(state)["mean_output"]
