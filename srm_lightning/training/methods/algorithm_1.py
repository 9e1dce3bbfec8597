"""The paper's Algorithm 1: the primal problem, with the constraints as penalties.

A network phi maps the P&L X, (M, N), to the cash Y = phi(X), and descends on

    J_primal = E[sum_n Y_n] + mu Var(sum_n Y_n) + lambda (B - E[U(X + Y)])^+.

The estimate of rho is J_primal itself. The config calls mu `variance_weight` and lambda `hinge_weight`.
"""

import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import RawNetwork, float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.formulation import PrimalFormulation
from srm_lightning.training.methods.penalties import EVALUATE_EVERY, check_problem, default_hinge_weight, hinge

PRINTED_MU, PRINTED_LAMBDA = 1.0, 0.02


class PaperPrimal(PrimalFormulation):
    """`network` is phi."""

    evaluate_every = EVALUATE_EVERY

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        check_problem(problem)
        self.network = RawNetwork(problem.sharing, Architecture.of(config, "primal"))
        self.initial_penalty_weights = {
            "variance_weight": config.primal.variance_weight or PRINTED_MU,
            "hinge_weight": config.primal.hinge_weight or default_hinge_weight(PRINTED_LAMBDA, problem),
        }

    def j_primal(self, problem: Problem, sample: Sample, y: Tensor) -> Tensor:
        mu, lambda_ = self.penalty_weight("variance_weight"), self.penalty_weight("hinge_weight")
        x, total = sample.pnl, y.sum(1)
        return sample.expect(total) + mu * sample.variance(total) + lambda_ * hinge(problem, sample, x + y)

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        return self.j_primal(problem, batch, self.network(batch.pnl))

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        phi = float64_copy(self.network, sample.pnl.device)
        y = sample.map(lambda _, block: phi(block.pnl))
        return Solution(float(self.j_primal(problem, sample, y)), y, None)

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        cash: Tensor = self.network(pnl)
        return cash

    def group_totals(self, solution: Solution) -> Tensor:
        return torch.tensor([solution.rho], dtype=torch.float64)
