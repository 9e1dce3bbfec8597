"""Method paper: Algorithms 1 and 2, with the constraints as penalties."""

import torch
from torch import Tensor, nn

from srm_lightning.errors import InputError
from srm_lightning.exact.solution import Solution
from srm_lightning.exact.start import starting_point
from srm_lightning.networks.cash import RawNetwork, exact_copy
from srm_lightning.networks.layers import Perceptron
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.settings import STAGE_DEFAULTS, Config
from srm_lightning.training.formulation import DualFormulation, PrimalFormulation

PRIMAL_VARIANCE = STAGE_DEFAULTS["paper"]["primal"]["variance_weight"]
# The paper's lambda and lambda_alpha. A hinge is exact only above kappa, and these suit a kappa up to 0.06.
PRIMAL_HINGE, DUAL_HINGE, SUITED_KAPPA = 0.02, 0.1, 0.06


def check_sharing(problem: Problem) -> None:
    if problem.sharing.count > 1 or problem.sharing.floor is not None:
        raise InputError(
            "Method paper handles one group with no floor. For sharing.groups or sharing.floor, use method "
            "certified or reference."
        )


def _hinge_weight(given: float | None, printed: float, problem: Problem) -> float:
    return given or printed * max(1, starting_point(problem).kappa / SUITED_KAPPA)


def _violation(problem: Problem, sample: Sample, positions: Tensor) -> Tensor:
    """(B - E[U])^+, of the expectation over all ranks."""
    return (sample.expect(problem.utility.loss(positions)) - problem.target).relu()


class PaperPrimal(PrimalFormulation):
    """J = E[sum Y] + mu Var(sum Y) + lambda (B - E[U(X + Y)])^+, with Y = phi(X)."""

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        check_sharing(problem)
        settings = config.primal
        self.network = RawNetwork(problem.sharing, settings.hidden, config.seed)
        self.penalties = {
            "variance_weight": settings.variance_weight or PRIMAL_VARIANCE,
            "hinge_weight": _hinge_weight(settings.hinge_weight, PRIMAL_HINGE, problem),
        }

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        return self._objective(problem, batch, self.network(batch.pnl))

    def _objective(self, problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
        total = cash.sum(1)
        return (
            sample.expect(total)
            + self.penalty("variance_weight") * sample.variance(total)
            + self.penalty("hinge_weight") * _violation(problem, sample, sample.pnl + cash)
        )

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        network = exact_copy(self.network, sample.pnl.device)
        cash = sample.map(lambda _, block: network(block.pnl))
        return Solution(float(self._objective(problem, sample, cash)), cash, None)

    def group_totals(self, solution: Solution) -> Tensor:
        return torch.tensor([solution.rho], dtype=torch.float64)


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
        self.penalties = {"hinge_weight": _hinge_weight(settings.hinge_weight, DUAL_HINGE, problem)}

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        return self._objective(problem, batch, self.psi(batch.pnl), self.theta(batch.pnl))[0]

    def _objective(self, problem: Problem, sample: Sample, positions: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
        density = nn.functional.softplus(raw)
        density = density / sample.expect(density)
        cost = sample.expect(density[:, 0] * (positions - sample.pnl).sum(1))
        return cost + self.penalty("hinge_weight") * _violation(problem, sample, positions), density

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        exact = exact_copy(self, sample.pnl.device)
        positions = sample.map(lambda _, block: exact.psi(block.pnl))
        value, density = self._objective(problem, sample, positions, sample.map(lambda _, b: exact.theta(b.pnl)))
        return Solution(float(value), None, density, dual_value=float(value))
