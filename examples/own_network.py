"""Train a custom network from random weights, with an optimiser and a scheduler of your choice."""

import torch
from torch import Tensor, nn

import srm_lightning as srm


class Gated(nn.Module):
    """A network with one gated hidden layer.

    You can use any module that is constructed as `cls(inputs, outputs, ...)` and treats each row independently.

    Args:
        inputs: The number of input features.
        outputs: The number of outputs.
        width: The width of the hidden layer.
    """

    def __init__(self, inputs: int, outputs: int, width: int = 24) -> None:
        super().__init__()
        self.value = nn.Linear(inputs, width)
        self.gate = nn.Linear(inputs, width)
        self.out = nn.Linear(width, outputs)

    def forward(self, features: Tensor) -> Tensor:
        """Map features of shape (rows, inputs) to outputs of shape (rows, outputs)."""
        outputs: Tensor = self.out(self.value(features) * torch.sigmoid(self.gate(features)))
        return outputs


if __name__ == "__main__":
    primal = {
        "start": "scratch",
        "network": {"class_path": Gated, "init_args": {"width": 32}},
        "optimizer": {"class_path": torch.optim.Adam, "init_args": {"lr": 1e-2}},
        "lr_scheduler": {"class_path": torch.optim.lr_scheduler.ExponentialLR, "init_args": {"gamma": 0.8}},
        "epochs": 15,
    }
    law = {"kind": "beta", "institutions": 3, "n_train": 2000, "n_test": 2000}
    utility = srm.CoupledExponential(alpha=[1, 2, 3], beta=[0.6, 0.9, 0.1])
    result = srm.solve(law, utility, threshold=-1, primal=primal)
    print(result.summary())
