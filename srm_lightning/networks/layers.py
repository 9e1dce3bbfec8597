"""Fully connected networks, seeded without touching the global generator."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class Perceptron(nn.Sequential):
    """Linear layers with an activation between them. It computes in its own dtype and answers in the input's."""

    def __init__(self, sizes: Sequence[int], activation: type[nn.Module], seed: int) -> None:
        layers: list[nn.Module] = []
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            for inputs, outputs in pairwise(sizes):
                layers += [nn.Linear(inputs, outputs, dtype=torch.float32), activation()]
        super().__init__(*layers[:-1])

    def forward(self, input: Tensor) -> Tensor:
        values = input.to(next(self.parameters()).dtype)
        for layer in self:
            values = layer(values)
        return values.to(input.dtype)


class Correction(nn.Module):
    """A smooth network with a linear skip, which starts as the zero function."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, seed: int) -> None:
        super().__init__()
        self.body = Perceptron([inputs, *hidden, outputs], nn.SiLU, seed)
        self.skip = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float32))
        *hidden_layers, last = (layer for layer in self.body if isinstance(layer, nn.Linear))
        # Torch's usual start is nearly linear over standardised inputs. This one bends all over their range.
        for layer in hidden_layers:
            layer.weight.data *= 2.25
        for layer in hidden_layers[:1]:
            layer.bias.data *= 3
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        narrow = features.to(self.skip.dtype)
        return torch.addmm(self.body(narrow), narrow, self.skip).to(features.dtype)
