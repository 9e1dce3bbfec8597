"""Use contagion as the utility: find the capital that limits unpaid debt when defaults spread between banks.

The example applies the clearing model of Eisenberg and Noe (2001) to a fictional ring of banks. The utility has kinks.
Because the banks share no cash, the problem is solved by cutting planes, which prove lower and upper bounds on rho.
"""

import numpy as np
import torch
from torch import Tensor

import srm_lightning as srm

NAMES = ["North", "East", "South", "West"]
# OWED[i][j] is the fraction of bank i's debt that it owes to bank j. The rest is owed outside the system.
OWED = [[0, 0.4, 0.1, 0], [0, 0, 0.4, 0.1], [0.1, 0, 0, 0.4], [0.4, 0.1, 0, 0]]
EQUITY = [8, 6, 5, 9]


class UnpaidDebt(srm.Utility):
    """A utility that equals minus the total unpaid debt.

    Args:
        rounds: The number of rounds of contagion to simulate.
    """

    owed: Tensor

    def __init__(self, rounds: int = 40) -> None:
        super().__init__()
        self.rounds = rounds
        self.register_buffer("owed", torch.tensor(OWED, dtype=torch.float64))

    def forward(self, z: Tensor) -> Tensor:
        """Compute the utility of each scenario.

        Args:
            z: Each bank's equity plus P&L plus cash, before any other bank fails to pay it. The shape is
                (scenarios, banks).

        Returns:
            Minus the total unpaid debt, of shape (scenarios,).
        """
        # Each round passes the unpaid debt on to the creditors. With OWED, each round at least halves the error.
        # We assume that a bank's debt exceeds any shortfall, because capping the unpaid debt would break concavity.
        unpaid = torch.zeros_like(z)
        for _ in range(self.rounds):
            unpaid = torch.relu(unpaid @ self.owed - z)
        return -unpaid.sum(1)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    losses = 4 * np.exp(0.5 * rng.normal(size=(1000, 1)) + 0.4 * rng.normal(size=(1000, 4)))
    pnl = dict(zip(NAMES, -losses.T, strict=True))
    # Allow an average unpaid debt of 5 in the worst 10% of the scenarios.
    result = srm.solve(pnl, UnpaidDebt(), buffers=EQUITY, level=0.9, threshold=-5, groups="none", floor=0)
    print(result.summary())
