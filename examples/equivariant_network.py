"""Train a permutation-equivariant network: reordering the institutions only reorders its outputs."""

import torch
from torch import Tensor, nn

import srm_lightning as srm


class Equivariant(nn.Module):
    """A Deep Sets network (Zaheer et al., 2017).

    The same layers embed every institution. Each output depends on that institution's embedding and on the mean of all
    the embeddings. The network needs the setting `inputs: all`, which makes the features each group's summed P&L
    followed by each institution's P&L.

    Args:
        inputs: The number of features, which is the number of groups plus the number of institutions.
        outputs: The number of institutions.
        width: The width of the hidden layers.
    """

    def __init__(self, inputs: int, outputs: int, width: int = 24) -> None:
        super().__init__()
        self.groups = inputs - outputs
        self.embed = nn.Sequential(nn.Linear(self.groups + 1, width), nn.SiLU())
        self.out = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, features: Tensor) -> Tensor:
        """Map features of shape (rows, inputs) to outputs of shape (rows, outputs)."""
        sums = features[:, None, : self.groups]
        own = features[:, self.groups :, None]
        each = self.embed(torch.cat([sums.expand(-1, own.shape[1], -1), own], 2))
        mean = each.mean(1, keepdim=True).expand_as(each)
        outputs: Tensor = self.out(torch.cat([each, mean], 2))
        return outputs.squeeze(2)


if __name__ == "__main__":
    # The network treats all institutions alike, so it suits a problem with identical institutions.
    law = {"kind": "beta", "institutions": 3, "n_train": 1000, "n_test": 1000}
    primal = {"start": "scratch", "inputs": "all", "network": Equivariant, "epochs": 15}
    print(srm.solve(law, srm.Exponential(alpha=2), primal=primal).summary())
