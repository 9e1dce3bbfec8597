"""The choice between the built-in network and the user's, and the wrappers and checks that a user's network needs."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from srm_lightning.config.parts import Part
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.networks.layers import (
    Correction,
    MultilayerPerceptron,
    derive_seed,
    fit_ridge_regression,
    temporary_seed,
)
from srm_lightning.problem.custom_utility import register_tensors

# A user's network is tried on this many rows. Layers seldom have this width, so a transposed output is noticed.
TRIAL_ROWS = 13


@dataclass(frozen=True)
class Architecture:
    """The settings from which a stage builds its networks, and from which a saved policy rebuilds them.

    Attributes:
        hidden: The widths of the built-in network's hidden layers.
        custom: The class and the arguments of the user's network, or None for the built-in network.
        scratch: Whether training starts from random weights instead of a warm start.
        seed: The seed of the network's initial weights.
        key: The config key of the user's network, for error messages.
        sees_all: Whether the inputs include each institution's P&L even without a floor.
    """

    hidden: Sequence[int]
    custom: Part | None = None
    scratch: bool = False
    seed: int = 0
    key: str = "primal.network"
    sees_all: bool = False

    @classmethod
    def from_config(cls, config: Config, stage: str, network_index: int = 0) -> Self:
        """Create the architecture that a config sets for one of a stage's networks.

        Args:
            config: The run's settings.
            stage: "primal" or "dual".
            network_index: Which of the stage's networks it is for. Each gets its own seed.
        """
        settings = getattr(config, stage)
        return cls(
            settings.hidden,
            settings.network,
            scratch=settings.start == "scratch",
            seed=derive_seed(config.seed, int(stage == "dual"), network_index),
            key=f"{stage}.network",
            sees_all=settings.inputs == "all",
        )

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        """Create an architecture from the dictionary that `describe` returned."""
        sees_all = description.get("sees_all", False)
        if "own" not in description:
            return cls(description["hidden"], sees_all=sees_all)
        part = Part.model_validate(description["own"])
        return cls((), part, scratch=description["scratch"], seed=description["seed"], sees_all=sees_all)

    def describe(self) -> dict[str, Any]:
        """Return the settings that a saved policy needs to rebuild its network, as values for JSON.

        The built-in network needs neither its seed nor its start, since its saved weights replace both.
        """
        if self.custom is None:
            return {"hidden": list(self.hidden), "sees_all": self.sees_all}
        return {"own": self.custom.model_dump(), "scratch": self.scratch, "seed": self.seed, "sees_all": self.sees_all}

    def build_plain_network(self, inputs: int, outputs: int) -> nn.Module:
        """Build a network with random weights and no skip connection, as the paper does."""
        if self.custom is None:
            return MultilayerPerceptron([inputs, *self.hidden, outputs], nn.ReLU, self.seed)
        return CustomNetwork(self.custom, self.key, inputs, outputs, self.seed)

    def build_correction(self, inputs: int, outputs: int) -> "Correction | CustomCorrection | CustomNetwork":
        """Build a network whose output is added to a warm start.

        It starts as the zero function, or as a random function if training is from scratch.
        """
        if self.custom is None:
            return Correction(inputs, self.hidden, outputs, self.seed, start_at_zero=not self.scratch)
        network = CustomNetwork(self.custom, self.key, inputs, outputs, self.seed)
        return network if self.scratch else CustomCorrection(network, inputs, outputs)


class CustomNetwork(nn.Module):
    """A user's network, which is built as `cls(inputs, outputs, **init_args)` and then checked.

    Args:
        part: The network's class and its further arguments.
        key: The config key that names the network, for error messages.
        inputs: The number of inputs.
        outputs: The number of outputs.
        seed: The seed of the initial weights.

    Raises:
        InputError: If the network cannot be built or fails a check.
    """

    def __init__(self, part: Part, key: str, inputs: int, outputs: int, seed: int) -> None:
        super().__init__()
        with temporary_seed(seed):
            self.body: nn.Module = part.build(key, inputs, outputs, base=nn.Module)
            register_tensors(self.body, persistent=True)
            _check_network(self, f"{key}: {part.name}", inputs, outputs)

    def forward(self, features: Tensor) -> Tensor:
        """Apply the network in the dtype of its weights, and return the result in the dtype of the features."""
        parameter_dtypes = (parameter.dtype for parameter in self.parameters() if parameter.is_floating_point())
        outputs = self.body(features.to(next(parameter_dtypes, features.dtype)))
        # An output that is not a tensor is passed on, so that the check can report it.
        return outputs.to(features.dtype) if isinstance(outputs, Tensor) else outputs


class CustomCorrection(nn.Module):
    """A user's network with a linear skip connection: bias + features @ skip + gain * network(features).

    The gain starts at zero. So training begins exactly at the warm start in `skip` and `bias`, whatever the network's
    initial weights are.
    """

    def __init__(self, network: CustomNetwork, inputs: int, outputs: int) -> None:
        super().__init__()
        self.network = network
        self.skip = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float32))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=torch.float32))
        self.gain = nn.Parameter(torch.zeros(outputs, dtype=torch.float32))

    def forward(self, features: Tensor) -> Tensor:
        """Map features, (M, inputs), to outputs, (M, outputs), of the same dtype."""
        cast_features = features.to(self.skip.dtype)
        linear = torch.addmm(self.bias, cast_features, self.skip)
        return torch.addcmul(linear, self.gain, self.network(cast_features)).to(features.dtype)

    @torch.no_grad()
    def add_fit(self, features: Tensor, targets: Tensor) -> None:
        """Add to the linear part a ridge regression of the targets, (M, outputs), on the features, (M, inputs)."""
        skip, bias = fit_ridge_regression([features], targets)
        self.skip.add_(skip)
        self.bias.add_(bias[0])


def _check_network(network: CustomNetwork, label: str, inputs: int, outputs: int) -> None:
    """Check that a user's network is trainable, and that its float64 copy is a finite function of each row alone.

    The bounds and the saved policy are computed with such a copy. The network is left in training mode.

    Raises:
        InputError: If a check fails. The message starts with `label`.
    """
    rows = torch.randn(TRIAL_ROWS, inputs, dtype=torch.float64)
    with torch.enable_grad():
        _run_safely(network.eval(), rows, outputs, label)  # This also initialises any lazy layer.
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"{label} has no parameters to train.")

    try:
        float64_network = copy.deepcopy(network).double().requires_grad_(False)
    except Exception as error:  # The user's network may hold anything.
        raise InputError(
            f"{label} can't be copied after a step ({type(error).__name__}). It must keep no computed tensor in an "
            "attribute; for weight_norm, use the one in torch.nn.utils.parametrizations."
        ) from error
    advice = " in float64 (keep its tensors in parameters or buffers, and don't hard-code a dtype)"
    result = _run_safely(float64_network, rows, outputs, label, advice)
    if not result.isfinite().all():
        raise InputError(f"{label} gives numbers that aren't finite.")

    first_row = _run_safely(float64_network, rows[:1], outputs, label)
    other_rows = _run_safely(float64_network, rows[1:], outputs, label)
    if not torch.allclose(result, torch.cat([first_row, other_rows]), rtol=1e-5, atol=1e-6):
        raise InputError(f"{label} is random in eval mode, or depends on the other rows of its input.")
    network.train()


def _run_safely(network: nn.Module, rows: Tensor, outputs: int, label: str, advice: str = "") -> Tensor:
    """Apply a user's network to some rows, and check that it returns `outputs` numbers for each.

    Raises:
        InputError: If the network fails or returns anything else. The message starts with `label`, and includes
            `advice` if the network fails.
    """
    try:
        result = network(rows)
    except Exception as error:  # The user's code may raise anything.
        detail = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"{label} failed on inputs of shape {tuple(rows.shape)}{advice}: {detail}") from error
    expected_shape = (len(rows), outputs)
    if not isinstance(result, Tensor) or result.shape != expected_shape:
        actual = f"the shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise InputError(f"{label} must map the shape {tuple(rows.shape)} to {expected_shape}, but gave {actual}.")
    return result
