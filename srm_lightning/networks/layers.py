"""The built-in fully connected networks.

Their initial weights depend only on a seed, and building one leaves torch's global random state unchanged.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

CPU = torch.device("cpu")

# The penalty of the ridge regression. A closer fit needs large weights, which the first gradient steps would upset.
RIDGE = 1e-3
# With torch's default initialisation, a network is nearly linear over standardised inputs. These factors on the hidden
# weights and the first biases make it bend over the whole range of those inputs.
HIDDEN_WEIGHT_FACTOR = 2.25
FIRST_BIAS_FACTOR = 3


class MultilayerPerceptron(nn.Sequential):
    """Linear layers with an activation between each pair.

    Args:
        sizes: The number of inputs, the width of each hidden layer, and the number of outputs.
        activation: The class of the activation.
        seed: The seed of the initial weights.
    """

    def __init__(self, sizes: Sequence[int], activation: type[nn.Module], seed: int) -> None:
        layers: list[nn.Module] = []
        with temporary_seed(seed):
            for inputs, outputs in pairwise(sizes):
                layers.append(nn.Linear(inputs, outputs, dtype=torch.float32))
                layers.append(activation())
        super().__init__(*layers[:-1])  # The output layer has no activation.

    def forward(self, input: Tensor) -> Tensor:
        """Apply the layers in the dtype of their weights, and return the result in the dtype of the input."""
        values = input.to(next(self.parameters()).dtype)
        for layer in self:
            values = layer(values)
        return values.to(input.dtype)


class Correction(nn.Module):
    """A smooth network with a linear skip connection, whose output is added to a warm start.

    It computes body(features) + features @ skip, where the body is a multilayer perceptron with SiLU activations.

    Args:
        inputs: The number of features.
        hidden: The width of each hidden layer.
        outputs: The number of outputs.
        seed: The seed of the initial weights.
        start_at_zero: Whether the network starts as the zero function. Otherwise it starts as a random one.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, seed: int, start_at_zero: bool = True) -> None:
        super().__init__()
        self.body = MultilayerPerceptron([inputs, *hidden, outputs], nn.SiLU, seed)
        self.skip = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float32))
        *hidden_layers, output_layer = (layer for layer in self.body if isinstance(layer, nn.Linear))
        for layer in hidden_layers:
            layer.weight.data *= HIDDEN_WEIGHT_FACTOR
        if hidden_layers:
            hidden_layers[0].bias.data *= FIRST_BIAS_FACTOR
        if start_at_zero:
            for parameter in output_layer.parameters():
                nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        """Map features, (M, inputs), to outputs, (M, outputs), of the same dtype."""
        cast_features = features.to(self.skip.dtype)
        return torch.addmm(self.body(cast_features), cast_features, self.skip).to(features.dtype)

    @torch.no_grad()
    def add_fit(self, features: Tensor, targets: Tensor) -> None:
        """Change the weights so that the output increases by approximately `targets`.

        The change is a ridge regression of the targets on the last hidden layer and the features.

        Args:
            features: The inputs, with shape (M, inputs).
            targets: The amounts to add to the output at those inputs, with shape (M, outputs).
        """
        *earlier_layers, output_layer = self.body
        assert isinstance(output_layer, nn.Linear)
        hidden = nn.Sequential(*earlier_layers)(features.to(self.skip.dtype))
        weight, skip, bias = fit_ridge_regression([hidden, features], targets)
        output_layer.weight.add_(weight.T)
        output_layer.bias.add_(bias[0])
        self.skip.add_(skip)


def fit_ridge_regression(inputs: Sequence[Tensor], targets: Tensor) -> Sequence[Tensor]:
    """Find the W that minimises |A W - targets|^2 / M + RIDGE |W|^2, where A holds the inputs and a column of ones.

    Args:
        inputs: Blocks of regressors, of which block i has shape (M, K_i).
        targets: The values to fit, with shape (M, outputs).

    Returns:
        The rows of W for each block, with shape (K_i, outputs), followed by the intercept, with shape (1, outputs).
    """
    design = torch.cat([*inputs, torch.ones_like(targets[:, :1])], 1)
    gram = design.T @ design
    gram.diagonal().add_(RIDGE * len(design))
    solution: Tensor = torch.linalg.solve(gram, design.T @ targets)
    block_sizes = [block.shape[1] for block in inputs]
    coefficients: Sequence[Tensor] = solution.split([*block_sizes, 1])
    return coefficients


def derive_seed(seed: int, *purpose: int) -> int:
    """Derive a seed for torch from a run's seed and some numbers that identify its purpose.

    Different runs and different purposes get unrelated seeds, even if their numbers are neighbours.
    """
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1)[0])


@contextmanager
def temporary_seed(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seed torch's generators for the CPU and for `device` inside a `with` block, and restore them afterwards."""
    generators = [torch.default_generator]
    if device.type == "cuda":
        index = device.index or 0
        # The slice is empty until CUDA has been initialised.
        generators.extend(torch.cuda.default_generators[index : index + 1])
    states = [generator.get_state() for generator in generators]
    mps_state = None
    if device.type == "mps" and torch.mps.device_count():
        mps_state = torch.mps.get_rng_state()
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
