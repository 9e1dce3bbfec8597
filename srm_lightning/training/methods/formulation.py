"""What a method hands to a module: networks, a loss, and a way to judge them."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from srm_lightning.config.settings import StageSettings
from srm_lightning.networks.cash import PositionNetwork, RawNetwork
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution


class Formulation(nn.Module, ABC):
    """`problem` and the sample are on the training device in `loss`, and in float64 everywhere else."""

    #: Whether evaluations can be ranked by their error, so that the module ends on its best one.
    ranked = False
    #: Whether batches should over-sample the worst scenarios, with weights that undo it.
    favours_tails = False
    #: Whether the first evaluation is already the best that there can be.
    fixed = False
    adam_betas = (0.9, 0.999)

    def __init__(self) -> None:
        super().__init__()
        self.penalties: dict[str, float] = {}
        self.penalty_factor = 1.0

    @abstractmethod
    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """The objective on a batch: the same number on every rank."""

    @abstractmethod
    def solution(self, problem: Problem, sample: Sample) -> Solution:
        """The answer that the present state gives. It changes nothing."""

    def evaluate(self, problem: Problem, sample: Sample) -> Solution:
        """`solution`, after solving for whatever is not learned."""
        return self.solution(problem, sample)

    def peak_rates(self, settings: StageSettings, problem: Problem, error: float) -> list[float]:
        """The first optimiser's learning rate and Theta's, given the best error so far."""
        return [settings.lr, settings.theta_lr or settings.lr]

    def get_extra_state(self) -> dict[str, Any]:
        return {"penalties": dict(self.penalties), "penalty_factor": self.penalty_factor}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.penalties, self.penalty_factor = dict(state["penalties"]), state["penalty_factor"]

    def penalty_weight(self, name: str) -> float:
        return self.penalties[name] * self.penalty_factor


class PrimalFormulation(Formulation):
    """Its `network` proposes cash."""

    network: PositionNetwork | RawNetwork

    @abstractmethod
    def group_totals(self, solution: Solution) -> Tensor:
        """What each group's cash sums to in the saved policy."""


class DualFormulation(Formulation):
    """`psi` descends on the loss, and `theta` ascends."""

    psi: nn.Module
    theta: nn.Module
