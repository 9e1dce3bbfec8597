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
from srm_lightning.networks.architecture import Architecture
from srm_lightning.networks.cash import float64_copy
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.solvers.solution import Solution
from srm_lightning.training.methods.formulation import DualFormulation
from srm_lightning.training.methods.penalties import EVALUATE_EVERY, check_problem, default_hinge_weight, hinge

PRINTED_LAMBDA_ALPHA = 0.1


class PaperDual(DualFormulation):
    evaluate_every = EVALUATE_EVERY

    def __init__(self, problem: Problem, config: Config) -> None:
        super().__init__()
        check_problem(problem)
        institutions, architecture = len(problem.names), Architecture.of(config, "dual")
        self.psi = architecture.plain(institutions, institutions, stream=1)
        self.theta = architecture.plain(institutions, 1, stream=2)
        lambda_alpha = config.dual.hinge_weight or default_hinge_weight(PRINTED_LAMBDA_ALPHA, problem)
        self.initial_penalty_weights = {"hinge_weight": lambda_alpha}
        #: What is subtracted from the P&L before the networks see it.
        self.centre: list[float] | None = problem.mean.tolist() if config.dual.centre_inputs else None

    def inputs(self, x: Tensor) -> Tensor:
        return x if self.centre is None else x - x.new_tensor(self.centre)

    def positions(self, x: Tensor) -> Tensor:
        """Z = Psi(X)."""
        z: Tensor = self.psi(self.inputs(x))
        return z

    def positive_theta(self, x: Tensor) -> Tensor:
        """Theta before it is divided by its mean."""
        return nn.functional.softplus(self.theta(self.inputs(x)))

    def j_dual(self, problem: Problem, sample: Sample, z: Tensor, density: Tensor) -> Tensor:
        """E[(sum_n Z_n - S) Theta] + lambda_alpha (B - E[U(Z)])^+, which is J_dual with J_alpha written out."""
        cost = sample.expect(density[:, 0] * (z - sample.pnl).sum(1))
        return cost + self.penalty_weight("hinge_weight") * hinge(problem, sample, z)

    def loss(self, problem: Problem, batch: Sample) -> Tensor:
        z, theta = self.positions(batch.pnl), self.positive_theta(batch.pnl)
        return self.j_dual(problem, batch, z, theta / batch.expect(theta))

    def solution(self, problem: Problem, sample: Sample) -> Solution:
        networks = float64_copy(self, sample.pnl.device)
        z = sample.map(lambda _, block: networks.positions(block.pnl))
        theta = sample.map(lambda _, block: networks.positive_theta(block.pnl))
        self.mean_output = sample.expect(theta).tolist()
        density = self.as_density(theta)
        value = float(self.j_dual(problem, sample, z, density))
        return Solution(value, None, density, dual_value=value)

    def predict(self, problem: Problem, pnl: Tensor) -> Tensor:
        return self.as_density(self.positive_theta(pnl))

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"centre": self.centre}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.centre = state.get("centre")  # networks that were saved without one learned on the raw P&L
