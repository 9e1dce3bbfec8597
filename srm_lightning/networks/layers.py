"""Torch's random numbers, made a function of the run's seed.

The built-in networks: fully connected, and seeded without touching the global generator.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch import Tensor, nn

CPU = torch.device("cpu")


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Inside, the generators of the CPU and of `device` start from `seed`. Afterwards they are as they were."""
    generators = [torch.default_generator]
    if device.type == "cuda":
        generators += torch.cuda.default_generators[device.index or 0 :][:1]
    states = [generator.get_state() for generator in generators]
    mps_state = torch.mps.get_rng_state() if device.type == "mps" and torch.mps.device_count() else None
    try:
        for generator in generators:
            generator.manual_seed(seed)
        if mps_state is not None:
            torch.mps.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        if mps_state is not None:
            torch.mps.set_rng_state(mps_state)


# The ridge regression's weight. A closer fit needs large weights, which the first gradient steps would then upset.
RIDGE = 1e-3


class Perceptron(nn.Sequential):
    """Linear layers with an activation between them. It computes in its own dtype and answers in the input's."""

    def __init__(self, sizes: Sequence[int], activation: type[nn.Module], seed: int) -> None:
        layers: list[nn.Module] = []
        with seeded(seed):
            for inputs, outputs in pairwise(sizes):
                layers += [nn.Linear(inputs, outputs, dtype=torch.float32), activation()]
        super().__init__(*layers[:-1])

    def forward(self, input: Tensor) -> Tensor:
        values = input.to(next(self.parameters()).dtype)
        for layer in self:
            values = layer(values)
        return values.to(input.dtype)


class Correction(nn.Module):
    """A smooth network with a linear skip. It starts as the zero function if `zero`, and else as a random one."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, seed: int, zero: bool = True) -> None:
        super().__init__()
        self.body = Perceptron([inputs, *hidden, outputs], nn.SiLU, seed)
        self.skip = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float32))
        *hidden_layers, last = (layer for layer in self.body if isinstance(layer, nn.Linear))
        # Torch's usual start is nearly linear over standardised inputs. This one bends all over their range.
        for layer in hidden_layers:
            layer.weight.data *= 2.25
        for layer in hidden_layers[:1]:
            layer.bias.data *= 3
        for parameter in last.parameters() if zero else ():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        narrow = features.to(self.skip.dtype)
        return torch.addmm(self.body(narrow), narrow, self.skip).to(features.dtype)

    @torch.no_grad()
    def add_fit(self, features: Tensor, targets: Tensor) -> None:
        """Add to the output a ridge regression of `targets` on the last hidden layer and the features."""
        *earlier, last = self.body
        assert isinstance(last, nn.Linear)
        hidden = nn.Sequential(*earlier)(features.to(self.skip.dtype))
        weight, skip, bias = ridge_regression([hidden, features], targets)
        last.weight.add_(weight.T)
        last.bias.add_(bias[0])
        self.skip.add_(skip)


def ridge_regression(inputs: Sequence[Tensor], targets: Tensor) -> Sequence[Tensor]:
    """The W that minimises |A W - targets|^2 / M + RIDGE |W|^2, where A is the `inputs` beside a column of ones.

    Each of the inputs is (M, K_i). The answer is their blocks of W, each (K_i, outputs), and then the intercept's.
    """
    design = torch.cat([*inputs, torch.ones_like(targets[:, :1])], 1)
    gram = design.T @ design
    gram.diagonal().add_(RIDGE * len(design))
    solution: Tensor = torch.linalg.solve(gram, design.T @ targets)
    blocks: Sequence[Tensor] = solution.split([*(each.shape[1] for each in inputs), 1])
    return blocks
