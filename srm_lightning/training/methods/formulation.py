"""What a method hands to a module: networks, a loss, and a way to evaluate them."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from srm_lightning.config.training_settings import StageSettings
from srm_lightning.errors import InputError
from srm_lightning.networks.cash import CashNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution


class Formulation(nn.Module, ABC):
    """`problem` and the sample are on the training device in `loss`, and in float64 everywhere else."""

    #: Whether evaluations end in a bracket, by which they can be ranked. The module then ends on its best one.
    bracketed = False
    #: Whether batches should over-sample the worst scenarios, with weights that undo it.
    favours_tails = False
    #: Whether the first evaluation is already the best that there can be.
    nothing_to_learn = False
    #: Epochs between evaluations, unless the user says otherwise. With None they follow the rate's restarts.
    evaluate_every: int | None = None
    adam_betas = (0.9, 0.999)

    def __init__(self) -> None:
        super().__init__()
        self.initial_penalty_weights: dict[str, float] = {}
        self.penalty_factor = 1.0

    def weighted_to_tail(self, problem: Problem, batch: Sample) -> Sample:
        """The batch as `loss` gets it. With a level, it is weighted so that an expectation is a mean over its tail."""
        return batch

    @abstractmethod
    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """The objective on a batch: the same number on every rank."""

    @abstractmethod
    def solution(self, problem: Problem, sample: Sample) -> Solution:
        """The answer that the state gives, as `evaluate` left it."""

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        """`solution`, after solving for whatever is not learned."""
        return self.solution(problem, sample)

    @abstractmethod
    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        """What this stage learns, for any scenarios (M, N): the cash, or the stress density."""

    def rate_ceilings(self, settings: StageSettings) -> list[float]:
        """The built-in optimiser's rate, and its rate for Theta."""
        assert settings.lr is not None
        return [settings.lr, settings.theta_lr or settings.lr]

    def useful_rates(self, problem: Problem, error: float) -> list[float]:
        """The same two rates, as large as is of use when the best error so far is `error`."""
        return [torch.inf, torch.inf]

    def metrics(self) -> dict[str, float]:
        """Numbers of the method's own, to log with each evaluation. They must be the same on every rank."""
        return {name: self.penalty_weight(name) for name in self.initial_penalty_weights}

    def penalty_weight(self, name: str) -> float:
        return self.initial_penalty_weights[name] * self.penalty_factor

    def get_extra_state(self) -> dict[str, Any]:
        return {"penalties": dict(self.initial_penalty_weights), "penalty_factor": self.penalty_factor}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.initial_penalty_weights, self.penalty_factor = dict(state["penalties"]), state["penalty_factor"]


class PrimalFormulation(Formulation):
    """Its `network` proposes cash."""

    network: CashNetwork

    @abstractmethod
    def group_totals(self, solution: Solution) -> Tensor:
        """What each group's cash sums to in the saved policy."""


class DualFormulation(Formulation):
    """`theta` ascends on the loss, and `psi` descends. A density is a positive output divided by its mean."""

    psi: nn.Module
    theta: nn.Module

    def __init__(self) -> None:
        super().__init__()
        #: Each group's mean output on the evaluation sample, at the last evaluation.
        self.mean_output: list[float] | None = None

    def as_density(self, output: Tensor) -> Tensor:
        if self.mean_output is None:
            raise InputError("The density is scaled to its mean on the evaluation sample, so fit the module first.")
        mean = output.new_tensor(self.mean_output)
        return torch.where(mean > 0, output / mean, 1)  # a group that no scenario stresses has no prices

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"mean_output": self.mean_output}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.mean_output = state.get("mean_output")  # format version 1 has none
