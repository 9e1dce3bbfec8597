"""A user's own network: built, checked, and given the start that the built-in one has.

Which network a stage uses: the built-in one or the user's, from a start or from scratch.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from srm_lightning.config.parts import Part
from srm_lightning.config.settings import Config
from srm_lightning.errors import InputError
from srm_lightning.networks.layers import Correction, Perceptron, ridge_regression, seeded
from srm_lightning.problem.custom_utility import register_tensors

# Rows to try a network on. A number of rows that is seldom a width shows up an output that is transposed.
TRIAL_ROWS = 13


class OwnNetwork(nn.Module):
    """`cls(inputs, outputs, **init_args)`. It computes in its own dtype and answers in the input's."""

    def __init__(self, part: Part, key: str, inputs: int, outputs: int, seed: int) -> None:
        super().__init__()
        with seeded(seed):
            self.body: nn.Module = part.build(key, inputs, outputs, base=nn.Module)
            register_tensors(self.body, persistent=True)
            _check(self, f"{key}: {part.name}", inputs, outputs)

    def forward(self, features: Tensor) -> Tensor:
        dtype = next((each.dtype for each in self.parameters() if each.is_floating_point()), features.dtype)
        outputs = self.body(features.to(dtype))
        return outputs.to(features.dtype) if isinstance(outputs, Tensor) else outputs


class OwnCorrection(nn.Module):
    """bias + features @ skip + gain * network(features), where the gain starts at zero.

    So whatever the network's first weights are, training begins exactly at the start that `skip` and `bias` hold.
    """

    def __init__(self, network: OwnNetwork, inputs: int, outputs: int) -> None:
        super().__init__()
        self.network = network
        self.skip = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float32))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=torch.float32))
        self.gain = nn.Parameter(torch.zeros(outputs, dtype=torch.float32))

    def forward(self, features: Tensor) -> Tensor:
        narrow = features.to(self.skip.dtype)
        linear = torch.addmm(self.bias, narrow, self.skip)
        return torch.addcmul(linear, self.gain, self.network(narrow)).to(features.dtype)

    @torch.no_grad()
    def add_fit(self, features: Tensor, targets: Tensor) -> None:
        """Add to the output a ridge regression of `targets` on the features."""
        skip, bias = ridge_regression([features], targets)
        self.skip.add_(skip)
        self.bias.add_(bias[0])


def _check(network: OwnNetwork, label: str, inputs: int, outputs: int) -> None:
    """The bounds and the policy need a function of each row alone, which a float64 copy can compute."""

    def run(model: nn.Module, rows: Tensor, advice: str = "") -> Tensor:
        try:
            found = model(rows)
        except Exception as error:  # whatever the user's code raises
            detail = " ".join(f"{type(error).__name__}: {error}".split())
            raise InputError(f"{label} failed on inputs of shape {tuple(rows.shape)}{advice}: {detail}") from error
        if not isinstance(found, Tensor) or found.shape != (len(rows), outputs):
            got = f"the shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise InputError(
                f"{label} must map the shape {tuple(rows.shape)} to {(len(rows), outputs)}, but gave {got}."
            )
        return found

    rows = torch.randn(TRIAL_ROWS, inputs, dtype=torch.float64)
    with torch.enable_grad():
        run(network.eval(), rows)  # this also sizes any lazy layer
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"{label} has no parameters to train.")
    try:
        wide = copy.deepcopy(network).double().requires_grad_(False)
    except Exception as error:  # whatever the user's code holds
        raise InputError(
            f"{label} can't be copied after a step ({type(error).__name__}). It must keep no computed tensor in an "
            "attribute; for weight_norm, use the one in torch.nn.utils.parametrizations."
        ) from error
    whole = run(wide, rows, " in float64 (keep its tensors in parameters or buffers, and name no dtype)")
    if not whole.isfinite().all():
        raise InputError(f"{label} gives numbers that aren't finite.")
    if not torch.allclose(whole, torch.cat([run(wide, rows[:1]), run(wide, rows[1:])]), rtol=1e-5, atol=1e-6):
        raise InputError(f"{label} is random in eval mode, or depends on the other rows of its input.")
    network.train()


@dataclass(frozen=True)
class Architecture:
    """All that it takes to build a stage's networks again. `own` is the user's network, and `key` its config key."""

    hidden: Sequence[int]
    own: Part | None = None
    scratch: bool = False
    seed: int = 0
    key: str = "primal.network"
    sees_all: bool = False

    @classmethod
    def of(cls, config: Config, stage: str) -> Self:
        settings = getattr(config, stage)
        is_scratch, sees_all = settings.start == "scratch", settings.inputs == "all"
        return cls(settings.hidden, settings.network, is_scratch, config.seed, f"{stage}.network", sees_all)

    def plain(self, inputs: int, outputs: int, stream: int = 0) -> nn.Module:
        """A network with random weights. Each network of a run has its own random `stream`."""
        if self.own is None:
            return Perceptron([inputs, *self.hidden, outputs], nn.ReLU, self.seed + stream)
        return OwnNetwork(self.own, self.key, inputs, outputs, self.seed + stream)

    def correction(self, inputs: int, outputs: int, stream: int = 0) -> Correction | OwnCorrection | OwnNetwork:
        """A network that adds to a start, and so begins as the zero function; or from scratch, as a random one."""
        if self.own is None:
            return Correction(inputs, self.hidden, outputs, self.seed + stream, zero=not self.scratch)
        network = OwnNetwork(self.own, self.key, inputs, outputs, self.seed + stream)
        return network if self.scratch else OwnCorrection(network, inputs, outputs)

    def describe(self) -> dict[str, Any]:
        """For JSON. The built-in network's weights say everything about it that `hidden` doesn't."""
        if self.own is None:
            return {"hidden": list(self.hidden), "sees_all": self.sees_all}
        return {"own": self.own.model_dump(), "scratch": self.scratch, "seed": self.seed, "sees_all": self.sees_all}

    @classmethod
    def from_description(cls, described: dict[str, Any]) -> Self:
        sees_all = described.get("sees_all", False)
        if "own" not in described:
            return cls(described["hidden"], sees_all=sees_all)
        return cls(
            (), Part.model_validate(described["own"]), described["scratch"], described["seed"], sees_all=sees_all
        )
