"""A permutation-equivariant network: reordering the institutions reorders its outputs, and changes nothing else."""

import torch
from torch import Tensor, nn

import srm_lightning as srm


class Equivariant(nn.Module):
    """Deep Sets (Zaheer et al., 2017). Every institution goes through the same layers, beside the mean of them all.

    With `inputs: all` the features are each group's summed P&L, and then each institution's own.
    """

    def __init__(self, inputs: int, outputs: int, width: int = 24) -> None:
        super().__init__()
        self.groups = inputs - outputs
        self.embed = nn.Sequential(nn.Linear(self.groups + 1, width), nn.SiLU())
        self.out = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, features: Tensor) -> Tensor:
        sums, own = features[:, None, : self.groups], features[:, self.groups :, None]
        each = self.embed(torch.cat([sums.expand(-1, own.shape[1], -1), own], 2))
        mean = each.mean(1, keepdim=True).expand_as(each)
        outputs: Tensor = self.out(torch.cat([each, mean], 2))
        return outputs.squeeze(2)


if __name__ == "__main__":
    # The network treats all institutions alike, so it suits a problem in which they are alike.
    law = {"kind": "beta", "institutions": 3, "n_train": 1000, "n_test": 1000}
    primal = {"start": "scratch", "inputs": "all", "network": Equivariant, "epochs": 15}
    print(srm.solve(law, srm.Exponential(alpha=2), primal=primal).summary())
