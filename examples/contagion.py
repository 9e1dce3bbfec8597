"""Contagion as a utility: capital against the debt that banks leave unpaid when defaults spread among them.

The clearing is that of Eisenberg and Noe (2001), on a made-up ring of banks. The utility has kinks, so with no sharing
it is solved by cutting planes, and the bracket is proven.
"""

import numpy as np
import torch
from torch import Tensor

import srm_lightning as srm

NAMES = ["North", "East", "South", "West"]
# Row i is the share of bank i's debt that it owes to each other bank. The rest is owed outside the system.
OWED = [[0, 0.4, 0.1, 0], [0, 0, 0.4, 0.1], [0.1, 0, 0, 0.4], [0.4, 0.1, 0, 0]]
EQUITY = [8, 6, 5, 9]


class UnpaidDebt(srm.Utility):
    """Minus the unpaid debt. A position z is a bank's equity, P&L and cash, before any other bank fails to pay it."""

    owed: Tensor

    def __init__(self, rounds: int = 40) -> None:
        super().__init__()
        self.rounds = rounds
        self.register_buffer("owed", torch.tensor(OWED, dtype=torch.float64))

    def forward(self, z: Tensor) -> Tensor:
        # Each round passes the unpaid debt on to the creditors, and here at least halves what is still to come.
        # A bank's debt is taken to exceed any shortfall of its own. A cap there would make the utility not concave.
        unpaid = torch.zeros_like(z)
        for _ in range(self.rounds):
            unpaid = torch.relu(unpaid @ self.owed - z)
        return -unpaid.sum(1)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    losses = 4 * np.exp(0.5 * rng.normal(size=(1000, 1)) + 0.4 * rng.normal(size=(1000, 4)))
    pnl = dict(zip(NAMES, -losses.T, strict=True))
    # Unpaid debt may average 5 in the worst tenth of the scenarios.
    result = srm.solve(pnl, UnpaidDebt(), buffers=EQUITY, level=0.9, threshold=-5, groups="none", floor=0)
    print(result.summary())
