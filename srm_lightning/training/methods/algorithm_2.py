"""The paper's Algorithm 2: the dual problem, as a game between two networks.

Theta maps the P&L X, (M, N), to the density dQ/dP, (M, 1), and Psi maps it to positions Z, (M, N). With S = sum_n X_n,

    J_alpha = E[-sum_n Psi_n Theta] - lambda_alpha (B - E[U(Psi)])^+,        J_dual = E[-S Theta] - J_alpha.

J_alpha estimates the penalty alpha_B(Q), and J_dual estimates rho. Theta ascends J_dual. J_alpha is a supremum
over Psi, so Psi ascends it, which is to descend J_dual. The paper prints the opposite sign for Psi, and diverges
with it. The config calls lambda_alpha `hinge_weight`.

With `centre_inputs` both networks see X - E[X]. Their first layers can represent the same functions as before, but
a step that changes a slope no longer shifts the output in every scenario, which steadies the game.
"""

from typing import Any

from torch import Tensor, nn

from srm_lightning.config.settings import Config
from srm_lightning.migrations import upgrade_dual_state
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.algorithm_1 import (
    EVALUATE_EVERY,
    check_paper_problem,
    compute_shortfall,
    hinge,
    scale_hinge_weight,
)
from srm_lightning.training.methods.formulation import DualFormulation

# The penalty weight that the paper gives.
PAPER_LAMBDA_ALPHA = 0.1


class PaperDual(DualFormulation):
    """The networks and the loss of Algorithm 2.

    To change a term of the loss, override `loss`, and return the subclass from the `dual` of your own `Paper`.

    Args:
        problem: The problem to solve.
        config: The method's `config`.

    Attributes:
        centre: The values that are subtracted from the P&L before the networks see it, or None to leave it as it is.

    Example:
        >>> import srm_lightning as srm
        >>> problem = srm.Problem(srm.ScenarioDataModule([[1.0, -1.0], [-2.0, 0.0]]).evaluation)
        >>> PaperDual(problem, srm.Paper(dual={"hinge_weight": 0.5}).config).penalty_weight("hinge_weight")
        0.5
    """

    evaluate_every = EVALUATE_EVERY

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        check_paper_problem(problem)
        institution_count = len(problem.names)
        self.psi = Architecture.from_config(config, "dual", 0).build_plain_network(institution_count, institution_count)
        self.theta = Architecture.from_config(config, "dual", 1).build_plain_network(institution_count, 1)
        lambda_alpha = config.dual.hinge_weight or scale_hinge_weight(PAPER_LAMBDA_ALPHA, problem)
        self.initial_penalty_weights = {"hinge_weight": lambda_alpha}
        self.centre: list[float] | None = problem.mean.tolist() if config.dual.centre_inputs else None

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        """Return J_dual on a batch, at Psi's positions and Theta's density."""
        positions = self._apply_psi(batch.pnl)
        output = self._apply_theta(batch.pnl)
        density = output / batch.expect(output)
        return self.j_dual(problem, batch, positions, density)

    def j_dual(self, problem: Problem, sample: Sample, positions: Tensor, density: Tensor) -> Tensor:
        """Return E[(sum_n Z_n - S) Theta] + lambda_alpha (B - E[U(Z)])^+, which is J_dual with J_alpha written out."""
        cost = sample.expect(density[:, 0] * (positions - sample.pnl).sum(1))
        return cost + self.penalty_weight("hinge_weight") * hinge(problem, sample, positions)

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        """Return Theta's density in float64, with J_dual as the estimate of rho."""
        networks = float64_copy(self, sample.pnl.device)
        positions = sample.map(lambda _, block: networks._apply_psi(block.pnl))
        output = sample.map(lambda _, block: networks._apply_theta(block.pnl))
        self.mean_output = sample.expect(output).tolist()
        density = self.normalise_density(output)
        self.violations = {"constraint": float(compute_shortfall(problem, sample, positions))}
        value = float(self.j_dual(problem, sample, positions, density))
        return Solution(value, None, density, dual_value=value)

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        """Return Theta's density, (M, 1), for any P&L, (M, N)."""
        return self.normalise_density(self._apply_theta(pnl))

    def _apply_psi(self, pnl: Tensor) -> Tensor:
        """Return the positions Z = Psi(X), (M, N)."""
        positions: Tensor = self.psi(self._centre_inputs(pnl))
        return positions

    def _apply_theta(self, pnl: Tensor) -> Tensor:
        """Return Theta's positive output, (M, 1), before it is divided by its mean."""
        return nn.functional.softplus(self.theta(self._centre_inputs(pnl)))

    def _centre_inputs(self, pnl: Tensor) -> Tensor:
        """Subtract the centre from the P&L, if there is one."""
        return pnl if self.centre is None else pnl - pnl.new_tensor(self.centre)

    def get_extra_state(self) -> dict[str, Any]:
        """Add the centre to the state for a checkpoint."""
        return super().get_extra_state() | {"centre": self.centre}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore the state, including the centre, from a checkpoint."""
        super().set_extra_state(state)
        self.centre = upgrade_dual_state(state)["centre"]
