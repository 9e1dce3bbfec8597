"""The paper's Algorithm 2: the dual problem, as a game between two networks."""

from torch import Tensor, nn

from srm_lightning.config.settings import Config
from srm_lightning.networks.cash import float64_copy
from srm_lightning.networks.layers import Perceptron
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.formulation import DualFormulation
from srm_lightning.training.methods.penalties import DUAL_HINGE, check_sharing, hinge_weight, violation


class PaperDual(DualFormulation):
    """J_dual = E[-S Theta] - J_alpha, with J_alpha = E[-sum Psi Theta] - lambda_alpha (B - E[U(Psi)])^+.

    J_alpha is a supremum over Psi, so Psi ascends it, which is to descend J_dual. Algorithm 2 prints the
    opposite sign, and diverges with it.
    """

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        check_sharing(problem)
        institutions, settings = len(problem.names), config.dual
        self.psi = Perceptron([institutions, *settings.hidden, institutions], nn.ReLU, config.seed + 1)
        self.theta = Perceptron([institutions, *settings.hidden, 1], nn.ReLU, config.seed + 2)
        self.penalties = {"hinge_weight": hinge_weight(settings.hinge_weight, DUAL_HINGE, problem)}

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        return self._objective(problem, batch, self.psi(batch.pnl), self.theta(batch.pnl))[0]

    def _objective(self, problem: Problem, sample: Sample, positions: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
        density = nn.functional.softplus(raw)
        density = density / sample.expect(density)
        cost = sample.expect(density[:, 0] * (positions - sample.pnl).sum(1))
        return cost + self.penalty_weight("hinge_weight") * violation(problem, sample, positions), density

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        exact = float64_copy(self, sample.pnl.device)
        positions = sample.map(lambda _, block: exact.psi(block.pnl))
        value, density = self._objective(problem, sample, positions, sample.map(lambda _, b: exact.theta(b.pnl)))
        return Solution(float(value), None, density, dual_value=float(value))
