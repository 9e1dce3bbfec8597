"""The paper's Algorithm 1: the primal problem, with the constraints as penalties.

A network phi maps the P&L X, (M, N), to the cash Y = phi(X), and descends on

    J_primal = E[sum_n Y_n] + mu Var(sum_n Y_n) + lambda (B - E[U(X + Y)])^+.

The estimate of rho is J_primal itself. The config calls mu `variance_weight` and lambda `hinge_weight`.

The functions for the hinge penalty, at the end of this file, also serve Algorithm 2.
"""

import torch
from torch import Tensor

from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import RawNetwork, float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.choice import solver_for
from srm_lightning.solvers.fund.needs import is_full_cover_required
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.formulation import PrimalFormulation

# The penalty weights that the paper gives.
PAPER_MU = 1.0
PAPER_LAMBDA = 0.02
# A hinge enforces its constraint only if its weight exceeds the multiplier kappa. The paper's weights suit a kappa up
# to this value, and are scaled up for a larger one.
MAX_PAPER_KAPPA = 0.06
# The default number of epochs between evaluations.
EVALUATE_EVERY = 50


class PaperPrimal(PrimalFormulation):
    """The network and the loss of Algorithm 1.

    To change a term of the loss, override `loss`, and return the subclass from the `primal` of your own `Paper`.

    Args:
        problem: The problem to solve.
        config: The method's `config`.

    Attributes:
        network: The paper's phi.

    Example:
        >>> import srm_lightning as srm
        >>> problem = srm.Problem(srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation)
        >>> PaperPrimal(problem, srm.Paper().config).penalty_weight("variance_weight")
        1.0
    """

    evaluate_every = EVALUATE_EVERY

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        check_paper_problem(problem)
        self.network = RawNetwork(problem.sharing, Architecture.from_config(config, "primal"))
        mu = config.primal.variance_weight
        self.initial_penalty_weights = {
            "variance_weight": PAPER_MU if mu is None else mu,
            "hinge_weight": config.primal.hinge_weight or scale_hinge_weight(PAPER_LAMBDA, problem),
        }

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """Return J_primal on a batch, at the network's cash."""
        return self.j_primal(problem, batch, self.network(batch.pnl))

    def j_primal(self, problem: Problem, sample: Sample, cash: Tensor) -> Tensor:
        """Return E[sum_n Y_n] + mu Var(sum_n Y_n) + lambda (B - E[U(X + Y)])^+ for the cash Y, (M, N)."""
        mu = self.penalty_weight("variance_weight")
        lambda_ = self.penalty_weight("hinge_weight")
        total = cash.sum(1)
        return sample.expect(total) + mu * sample.variance(total) + lambda_ * hinge(problem, sample, sample.pnl + cash)

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        """Return the network's cash in float64, with J_primal as the estimate of rho."""
        phi = float64_copy(self.network, sample.pnl.device)
        cash = sample.map(lambda _, block: phi(block.pnl))
        self.violations = {
            "constraint": float(compute_shortfall(problem, sample, sample.pnl + cash)),
            "total_variance": float(sample.variance(cash.sum(1))),
        }
        return Solution(float(self.j_primal(problem, sample, cash)), cash, None)

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        """Return the network's cash, (M, N), whose sum is only near rho."""
        cash: Tensor = self.network(pnl)
        return cash

    def group_totals(self, solution: Solution) -> Tensor:
        """Return the estimate of rho as the total of the only group."""
        return torch.tensor([solution.rho], dtype=torch.float64)


def compute_shortfall(problem: Problem, sample: Sample, positions: Tensor) -> Tensor:
    """Return B - E[U(Z)] for the positions Z, (M, N). The expectation is over all ranks."""
    return sample.expect(problem.deficit(positions)) - problem.max_deficit


def hinge(problem: Problem, sample: Sample, positions: Tensor) -> Tensor:
    """Return (B - E[U(Z)])^+ for the positions Z, (M, N)."""
    return compute_shortfall(problem, sample, positions).relu()


def scale_hinge_weight(paper_weight: float, problem: Problem) -> float:
    """Return one of the paper's hinge weights, scaled up if the problem's multiplier kappa is too large for it."""
    if not problem.has_scenarios:  # A checkpoint's weights are about to be loaded.
        return paper_weight
    kappa = solver_for(problem).find_warm_start().kappa
    return paper_weight * max(1, kappa / MAX_PAPER_KAPPA)


def check_paper_problem(problem: Problem) -> None:
    """Check that the paper's algorithms apply: one group, no floor, and a constraint on the plain expectation."""
    if problem.level or is_full_cover_required(problem):
        setting = "level" if problem.level else "threshold 0 with gain_weight 0"
        raise InputError(
            f"Method paper penalises E[U] over all scenarios. For a {setting}, use certified or reference."
        )
    if problem.sharing.count > 1 or problem.sharing.floor is not None:
        raise InputError(
            "Method paper handles one group with no floor. For sharing.groups or sharing.floor, use method "
            "certified or reference."
        )
