"""The paper's Algorithm 1: the primal problem, with the constraints as penalties."""

import torch
from torch import Tensor

from srm_lightning.config.settings import STAGE_DEFAULTS, Config
from srm_lightning.networks.cash import RawNetwork, float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.formulation import PrimalFormulation
from srm_lightning.training.methods.penalties import PRIMAL_HINGE, check_sharing, hinge_weight, violation

PRIMAL_VARIANCE = STAGE_DEFAULTS["paper"]["primal"]["variance_weight"]


class PaperPrimal(PrimalFormulation):
    """J = E[sum Y] + mu Var(sum Y) + lambda (B - E[U(X + Y)])^+, with Y = phi(X)."""

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        check_sharing(problem)
        settings = config.primal
        self.network = RawNetwork(problem.sharing, settings.hidden, config.seed)
        self.penalties = {
            "variance_weight": settings.variance_weight or PRIMAL_VARIANCE,
            "hinge_weight": hinge_weight(settings.hinge_weight, PRIMAL_HINGE, problem),
        }

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        return self._objective(problem, batch, self.network(batch.pnl))

    def _objective(self, problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
        total = cash.sum(1)
        return (
            sample.expect(total)
            + self.penalty_weight("variance_weight") * sample.variance(total)
            + self.penalty_weight("hinge_weight") * violation(problem, sample, sample.pnl + cash)
        )

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        network = float64_copy(self.network, sample.pnl.device)
        cash = sample.map(lambda _, block: network(block.pnl))
        return Solution(float(self._objective(problem, sample, cash)), cash, None)

    def group_totals(self, solution: Solution) -> Tensor:
        return torch.tensor([solution.rho], dtype=torch.float64)
