"""The two LightningModules. A method supplies their losses."""

import torch
from torch import Tensor

from srm_lightning.problem.problem import Problem
from srm_lightning.problem.sample import Sample
from srm_lightning.training.methods.formulation import DualFormulation, PrimalFormulation
from srm_lightning.training.methods.method import Certified, Method
from srm_lightning.training.stage import Stage


class PrimalModule(Stage):
    """Learns the cash Y that makes the system acceptable most cheaply. The default method is certified."""

    stage = "primal"
    formulation: PrimalFormulation

    def __init__(self, problem: Problem, method: Method | None = None) -> None:
        method = method or Certified()
        super().__init__(problem, method.primal(problem), method.config)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer(self.formulation.parameters())

    def training_step(self, batch: Sample, batch_idx: int) -> Tensor:
        return self._loss(batch, batch_idx)


class DualModule(Stage):
    """Learns the stress density dQ/dP, as a game: Psi descends on one loss while Theta ascends.

    Given the fitted `primal`, a method may start from it.
    """

    stage = "dual"
    formulation: DualFormulation

    def __init__(self, problem: Problem, method: Method | None = None, primal: PrimalModule | None = None) -> None:
        method = method or Certified()
        start = None if primal is None else primal.formulation
        super().__init__(problem, method.dual(problem, start), method.config)
        self.automatic_optimization = False
        self.__dict__["primal"] = primal  # not a submodule: it has its own checkpoint
        self.primal: PrimalModule | None

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        psi, theta = self.formulation.psi, self.formulation.theta
        return [self._optimizer(psi.parameters()), self._optimizer(theta.parameters(), maximize=True)]

    def training_step(self, batch: Sample, batch_idx: int) -> None:
        # One backward pass through Lightning covers both networks, so DDP keeps the ranks in step.
        self.formulation.zero_grad()
        self.manual_backward(self._loss(batch, batch_idx))
        for optimizer in self.optimizers():  # type: ignore[union-attr]
            optimizer.step()
