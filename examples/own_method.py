"""Define a training method whose primal stage alternates between dividing the cash and updating the group totals.

Whatever the loss is, each evaluation solves for the group totals and proves lower and upper bounds on rho.
"""

from typing import Any

import torch
from torch import Tensor

import srm_lightning as srm


class AlternatingPrimal(srm.Primal):
    """A primal stage that learns to divide fixed group totals so as to maximise the expected utility.

    The totals change only at evaluations.

    Args:
        problem: The problem to solve.
        config: The method's `config`.
        memory: The decay factor of the running mean that normalises the loss.
    """

    size: Tensor

    def __init__(self, problem: srm.Problem, config: Any, memory: float) -> None:
        super().__init__(problem, config)
        self.memory = memory
        # Keep state in a buffer, so that checkpoints include it.
        self.register_buffer("size", torch.tensor(1.0))

    def loss(self, problem: srm.Problem, batch: Any) -> Tensor:
        """Return the batch's expected deficit, sup U - U, divided by its running mean."""
        cash = self.cash(problem, batch.pnl)
        deficit: Tensor = batch.expect(problem.deficit(batch.pnl + cash))
        # Dividing by a running mean keeps the size of the gradient steady while the deficit falls.
        self.size = self.memory * self.size + (1 - self.memory) * deficit.detach().abs()
        return deficit / self.size


class Alternating(srm.Method):
    """A method that uses `AlternatingPrimal` with the default dual stage.

    Args:
        memory: The decay factor of the running mean that normalises the primal loss.
        **settings: The arguments of `srm.Method`: seed, tolerance, primal and dual.
    """

    def __init__(self, memory: float = 0.9, **settings: Any) -> None:
        super().__init__(**settings)
        self.memory = memory

    def primal(self, problem: srm.Problem) -> srm.Primal:
        """Create the primal stage for a problem."""
        return AlternatingPrimal(problem, self.config, self.memory)


if __name__ == "__main__":
    law = {"kind": "beta", "institutions": 3, "n_train": 2000, "n_test": 2000}
    utility = srm.CoupledExponential(alpha=[1, 2, 3], beta=[0.6, 0.9, 0.1])
    result = srm.solve(law, utility, threshold=-1, method=Alternating(memory=0.8), primal={"start": "scratch"})
    print(result.summary())
