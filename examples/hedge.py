"""Learn a hedge, with the system's capital as the loss.

Three banks are exposed to the same market and share their capital. Each can sell futures on that market, at a cost.
"""

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import srm_lightning as srm

EXPOSURES = torch.tensor([1.0, 2.0, 3.0])


class Hedger(pl.LightningModule):
    """Learn how many futures each bank should sell to minimise the system's capital.

    Args:
        cost: The cost of a hedge is this number times the square of its size.
    """

    def __init__(self, cost: float = 0.02) -> None:
        super().__init__()
        self.cost = cost
        self.sold = nn.Parameter(torch.zeros(3))
        self.risk = srm.SystemicRisk(srm.Exponential(alpha=0.5), level=0.9, floor=0)

    def forward(self, pnl: Tensor, market: Tensor) -> Tensor:
        """Apply the hedge to the P&L.

        Args:
            pnl: The unhedged P&L, of shape (scenarios, banks).
            market: The market's move, of shape (scenarios, 1).

        Returns:
            The hedged P&L after costs, of shape (scenarios, banks).
        """
        return pnl - market * self.sold - self.cost * self.sold.square()

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        """Return the capital that the hedged batch needs, as the loss."""
        rho: Tensor = self.risk(self(*batch))
        return rho

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Optimise the sizes of the hedges with Adam."""
        return torch.optim.Adam(self.parameters(), lr=0.1)


if __name__ == "__main__":
    pl.seed_everything(0, verbose=False)
    market = torch.randn(4000, 1)
    pnl = market * EXPOSURES + 0.5 * torch.randn(4000, 3)
    hedger = Hedger()
    batches = DataLoader(TensorDataset(pnl, market), batch_size=1000, shuffle=True)
    pl.Trainer(max_epochs=20, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(hedger, batches)

    hedged = hedger(pnl, market).detach()
    print(f"Selling {hedger.sold.detach().numpy().round(2)} takes rho from {hedger.risk(pnl):.2f} to:")
    print(srm.solve(hedged, srm.Exponential(alpha=0.5), level=0.9, floor=0, method="reference").summary())
