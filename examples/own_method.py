"""A method of your own: the primal stage by alternating between the sharing and the totals.

Whatever the loss, each evaluation solves for the totals, and proves a bracket on rho.
"""

from typing import Any

import torch
from torch import Tensor

import srm_lightning as srm


class AlternatingPrimal(srm.Primal):
    """Between evaluations the totals stand still, and the network learns to share them for the most utility."""

    size: Tensor

    def __init__(self, problem: srm.Problem, config: Any, memory: float) -> None:
        super().__init__(problem, config)
        self.memory = memory
        self.register_buffer("size", torch.tensor(1.0))  # state goes in buffers, so that checkpoints hold it

    def loss(self, problem: srm.Problem, batch: Any) -> Tensor:
        cash = self.cash(problem, batch.pnl)
        deficit: Tensor = batch.expect(problem.deficit(batch.pnl + cash))
        # Dividing by a running mean keeps the gradient's size the same as the deficit falls.
        self.size = self.memory * self.size + (1 - self.memory) * deficit.detach().abs()
        return deficit / self.size


class Alternating(srm.Method):
    def __init__(self, memory: float = 0.9, **settings: Any) -> None:
        super().__init__(**settings)
        self.memory = memory

    def primal(self, problem: srm.Problem) -> srm.Primal:
        return AlternatingPrimal(problem, self.config, self.memory)


if __name__ == "__main__":
    law = {"kind": "beta", "institutions": 3, "n_train": 2000, "n_test": 2000}
    utility = srm.CoupledExponential(alpha=[1, 2, 3], beta=[0.6, 0.9, 0.1])
    result = srm.solve(law, utility, threshold=-1, method=Alternating(memory=0.8), primal={"start": "scratch"})
    print(result.summary())
